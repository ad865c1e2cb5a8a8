"""A stand-in issuer of RS256 tokens."""

import json
import time
from pathlib import Path

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

NAME, AUDIENCE = "https://sso.example.com", "ingest"


class Issuer:
    def __init__(self, home: Path) -> None:
        """Publishes its key in `home`, as a JWKS and as PEM."""
        self.key = rsa.generate_private_key(65537, 2048)
        self.jwks_file, self.pem_file = home / "jwks.json", home / "issuer.pem"
        public = jwt.algorithms.RSAAlgorithm.to_jwk(self.key.public_key(), as_dict=True)
        self.jwks_file.write_text(json.dumps({"keys": [public | {"kid": "k1", "alg": "RS256"}]}))
        self.pem_file.write_bytes(self.key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo))
        self.config = f'[issuers.sso]\nissuer = "{NAME}"\naudience = ["{AUDIENCE}"]\njwks_file = "{self.jwks_file}"\n'

    def token(self, subject: str, lifetime: int = 86_400) -> str:
        claims = {"iss": NAME, "aud": AUDIENCE, "exp": int(time.time()) + lifetime, "sub": subject, "jti": subject}
        return jwt.encode(claims | {"tenant_id": "acme", "role": "operator"}, self.key, "RS256", {"kid": "k1"})
