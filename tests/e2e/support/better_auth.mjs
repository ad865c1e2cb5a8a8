// A better-auth app on PostgreSQL. Prints each key's name, its owner, the key, and whether better-auth itself takes it.
import { apiKey } from "@better-auth/api-key";
import { stripe } from "@better-auth/stripe";
import { betterAuth } from "better-auth";
import { getMigrations } from "better-auth/db/migration";
import pg from "pg";

const database = new pg.Pool({ connectionString: process.argv[1] });
const billing = stripe({ stripeClient: {}, stripeWebhookSecret: "unused", subscription: { enabled: true, plans: [] } });
const options = {
  database,
  baseURL: "http://127.0.0.1",
  secret: "a secret that is long enough for a test",
  telemetry: { enabled: false },
  logger: { disabled: true },
  emailAndPassword: { enabled: true },
  plugins: [apiKey(), billing],
};
await (await getMigrations(options)).runMigrations();
const auth = betterAuth(options);
const { adapter } = await auth.$context;
const inDays = (days) => new Date(Date.now() + days * 86_400_000);

async function owner(name, ...subscriptions) {
  const body = { name, email: `${name}@example.com`, password: "long enough" };
  const { user } = await auth.api.signUpEmail({ body });
  for (const [plan, status, days] of subscriptions) {
    await adapter.create({ model: "subscription", data: { referenceId: user.id, plan, status, periodEnd: inDays(days) } });
  }
  return user.id;
}

const payer = await owner("payer", ["yearly", "canceled", 300], ["monthly", "active", 20]);
const owners = {
  paid: payer,
  disabled: payer,
  expired: payer,
  used_up: payer,
  free: await owner("free", ["monthly", "incomplete", 30]),
  canceled: await owner("leaver", ["monthly", "canceled", -1]),
};
const keys = {};
for (const [name, userId] of Object.entries(owners)) {
  keys[name] = await auth.api.createApiKey({ body: { userId, remaining: name === "used_up" ? 1 : null } });
}
await auth.api.updateApiKey({ body: { keyId: keys.disabled.id, userId: payer, enabled: false } });
await adapter.update({ model: "apikey", where: [{ field: "id", value: keys.expired.id }], update: { expiresAt: inDays(-1) } });
await auth.api.verifyApiKey({ body: { key: keys.used_up.key } });

// better-auth deletes a dead key once it is shown one, so the rows are put back for the mirror to judge.
await database.query("CREATE TABLE saved AS SELECT * FROM apikey");
for (const [name, { key }] of Object.entries(keys)) {
  console.log(name, owners[name], key, (await auth.api.verifyApiKey({ body: { key } })).valid);
}
await database.query("DELETE FROM apikey; INSERT INTO apikey SELECT * FROM saved");
await database.end();
