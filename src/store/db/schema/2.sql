-- Small values that all replicas share, as JSON.
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL);

-- Records that follow the vendor's database. A row there is 'present' or 'gone', or its removal is 'withheld'.
CREATE TABLE mirrored (kind TEXT NOT NULL, id TEXT NOT NULL, state TEXT NOT NULL, PRIMARY KEY (kind, id));

-- Mirrored keys that the operator has revoked.
CREATE TABLE barred (sha256 TEXT PRIMARY KEY)
