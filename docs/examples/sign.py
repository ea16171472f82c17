"""Prints the Web Bot Auth headers for one request: python sign.py KEY_FILE DIRECTORY_URL URL"""

import base64, hashlib, json, secrets, sys, time
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey


def sign(jwk, directory, url):
    key = Ed25519PrivateKey.from_private_bytes(base64.urlsafe_b64decode(jwk["d"] + "="))
    public = json.dumps({name: jwk[name] for name in ("crv", "kty", "x")}, separators=(",", ":"))
    thumbprint = base64.urlsafe_b64encode(hashlib.sha256(public.encode()).digest()).decode().rstrip("=")
    authority = urlsplit(url).netloc.lower().removesuffix(":443")
    now, nonce = int(time.time()), base64.b64encode(secrets.token_bytes(64)).decode()
    parameters = (
        f'("@authority" "signature-agent";key="sig1");created={now};expires={now + 60}'
        f';keyid="{thumbprint}";alg="ed25519";nonce="{nonce}";tag="web-bot-auth"'
    )
    base = f'"@authority": {authority}\n"signature-agent";key="sig1": "{directory}"\n"@signature-params": {parameters}'
    return {
        "Signature-Agent": f'sig1="{directory}"',
        "Signature-Input": f"sig1={parameters}",
        "Signature": f"sig1=:{base64.b64encode(key.sign(base.encode())).decode()}:",
    }


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        for name, value in sign(json.load(file), *sys.argv[2:]).items():
            print(f"{name}: {value}")
