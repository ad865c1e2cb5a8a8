-- Small values that all replicas share, as JSON.
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL)
