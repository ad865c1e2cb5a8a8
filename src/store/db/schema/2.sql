-- Small values that all replicas share, as JSON.
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL);

-- Records that follow the vendor's database. A row there is 'present' or 'gone', or its removal is 'withheld'.
CREATE TABLE mirrored (kind TEXT NOT NULL, id TEXT NOT NULL, state TEXT NOT NULL, PRIMARY KEY (kind, id));

-- Mirrored keys that the operator has revoked.
CREATE TABLE barred (sha256 TEXT PRIMARY KEY);

-- A box is offline once it is past `due_at`. `epoch` grows when its tenants change, which outdates its cursors.
ALTER TABLE gateways ADD COLUMN due_at BIGINT;
ALTER TABLE gateways ADD COLUMN epoch BIGINT;
CREATE TABLE reports (gateway TEXT PRIMARY KEY, reported_at BIGINT NOT NULL, report TEXT NOT NULL);
CREATE TABLE invites (sha256 TEXT PRIMARY KEY, expires_at BIGINT NOT NULL, enrolment TEXT NOT NULL);

-- The central limits in force. Gateway '' is all boxes.
CREATE TABLE limits (gateway TEXT PRIMARY KEY, revision BIGINT NOT NULL, text TEXT NOT NULL);
CREATE TABLE limits_history (revision BIGINT PRIMARY KEY, can_undo BIGINT NOT NULL, entry TEXT NOT NULL, replaced TEXT NOT NULL)
