// A real OpenID provider on $PORT, with a new signing key at every start.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import Provider from "oidc-provider";

const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
const client = (id) => ({
  client_id: id,
  client_secret: `${id}-secret`,
  grant_types: ["client_credentials"],
  redirect_uris: [],
  response_types: [],
});

new Provider(`http://127.0.0.1:${process.env.PORT}`, {
  clients: [client("agent"), client("box")],
  jwks: { keys: [{ ...key, kid: randomUUID() }] },
  extraTokenClaims: () => ({ tenant_id: "acme" }),
  features: {
    clientCredentials: { enabled: true },
    introspection: { enabled: true },
    revocation: { enabled: true },
    resourceIndicators: {
      enabled: true,
      // The resource "urn:jwt" gets JWTs, and "urn:opaque" gets opaque tokens.
      getResourceServerInfo: (_, resource) => ({ audience: "ingest", scope: "ingest", accessTokenFormat: resource.slice(4) }),
    },
  },
}).listen(process.env.PORT, "127.0.0.1", () => console.log("provider ready"));
