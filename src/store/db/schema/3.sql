-- An earlier release that still runs would write records with no words behind them. Without this column it fails instead.
ALTER TABLE commits RENAME COLUMN nonce TO mark;

-- The authors' words, from which `records` follows.
CREATE TABLE own_keys (sha256 TEXT PRIMARY KEY, id TEXT NOT NULL, word TEXT NOT NULL);
CREATE INDEX own_keys_by_id ON own_keys (id);
CREATE TABLE own_tenants (id TEXT PRIMARY KEY, word TEXT NOT NULL);
CREATE TABLE vendor_rows (
    checksum BIGINT PRIMARY KEY,
    kind TEXT NOT NULL,
    id TEXT NOT NULL,
    sha256 TEXT,
    state TEXT NOT NULL,
    problem TEXT,
    word TEXT NOT NULL
);
CREATE INDEX vendor_rows_by_id ON vendor_rows (id);
CREATE INDEX vendor_rows_by_hash ON vendor_rows (sha256);
CREATE INDEX vendor_rows_with_problems ON vendor_rows (kind, id) WHERE problem IS NOT NULL;

-- The XOR of the shares of one tenant's records that count until one day.
CREATE TABLE digests (tenant TEXT NOT NULL, until_day BIGINT NOT NULL, sum BIGINT NOT NULL, PRIMARY KEY (tenant, until_day))
