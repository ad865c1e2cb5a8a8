PRAGMA journal_mode = OFF;
PRAGMA cache_size = -8192;
BEGIN;

-- The vendor's rows. A key with no usable hash has no record.
CREATE TABLE source (kind, id, row, hash, record, problem, PRIMARY KEY (kind, id));

-- The store's records. `state` is null for those that were made in the store.
CREATE TABLE stored (kind, id, hash, record, state, PRIMARY KEY (kind, id));
CREATE TABLE barred (hash PRIMARY KEY, is_new);

-- What is to be written, step by step. Without a record, only the state changes.
CREATE TABLE writes (step, kind, id, hash, record, state, change);
