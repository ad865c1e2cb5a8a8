-- The columns that the manual's queries read, with one working key in each system.

-- better-auth
CREATE TABLE apikey (id TEXT, "key" TEXT, start TEXT, "referenceId" TEXT, enabled BOOLEAN, "expiresAt" TIMESTAMPTZ);
CREATE TABLE subscription ("referenceId" TEXT, plan TEXT, status TEXT, "periodEnd" TIMESTAMPTZ);
INSERT INTO apikey VALUES ('k', 'BASE64', 'the', 'u1', true, '2099-01-31T00:00:00.000Z');
INSERT INTO subscription VALUES
    ('u1', 'free', 'canceled', '2020-01-01'), ('u1', 'pro', 'active', '2099-01-01'), ('u1', 'max', 'incomplete', NULL);

-- AuthOS
CREATE TABLE organizations (id TEXT, slug TEXT, status TEXT, tier_id TEXT);
CREATE TABLE services (id TEXT, org_id TEXT);
CREATE TABLE api_keys (id UUID, service_id TEXT, prefix TEXT, key_hash TEXT, permissions TEXT, expires_at TIMESTAMP);
INSERT INTO organizations VALUES ('o', 'acme', 'active', 'tier_pro');
INSERT INTO services VALUES ('s', 'o');
INSERT INTO api_keys VALUES ('0b6f1d0e-55c8-4d3a-9a57-6f2f3d1c7e42', 's', 'sk_', 'HEX', '["ingest"]', '2099-01-31 00:00:00');

-- Laravel
CREATE TABLE personal_access_tokens (id BIGINT, tokenable_id BIGINT, token TEXT, abilities TEXT, expires_at TIMESTAMP);
CREATE TABLE subscriptions (id BIGINT, user_id BIGINT, stripe_status TEXT, ends_at TIMESTAMP);
INSERT INTO personal_access_tokens VALUES (12, 7, 'HEX', '["*"]', '2099-01-31 00:00:00');
INSERT INTO subscriptions VALUES (1, 7, 'active', '2020-01-01 00:00:00'), (2, 7, 'active', NULL);
