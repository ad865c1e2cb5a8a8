CREATE TABLE tollgate (version BIGINT NOT NULL);

-- One row for each transaction. Its nonce is random, so no other history has the same.
CREATE TABLE commits (position BIGINT PRIMARY KEY, nonce TEXT NOT NULL);

-- A record gets a new, higher position whenever it changes. Tenant '' is every tenant.
CREATE TABLE records (
    kind TEXT NOT NULL,
    id TEXT NOT NULL,
    tenant TEXT NOT NULL,
    position BIGINT NOT NULL UNIQUE,
    sha256 TEXT UNIQUE,
    record TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (kind, id)
);
CREATE INDEX records_by_tenant ON records (tenant, position);

CREATE TABLE key_use (id TEXT PRIMARY KEY, last_used_at BIGINT NOT NULL);

CREATE TABLE gateways (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    tenants TEXT NOT NULL,
    token_sha256 TEXT NOT NULL UNIQUE,
    created_at BIGINT NOT NULL,
    seen_at BIGINT,
    position BIGINT
);
CREATE TABLE enrolments (gateway TEXT NOT NULL, tenant TEXT NOT NULL, PRIMARY KEY (gateway, tenant));

CREATE TABLE audit (position BIGINT PRIMARY KEY, tenant TEXT NOT NULL, action TEXT NOT NULL, entry TEXT NOT NULL)
