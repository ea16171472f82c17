"""Signs and verifies with the PyPI packages `apertoid` and `http-message-signatures`.

It reads one JSON job from its argument. Signing prints header lines, and verifying fails unless they verify.
"""

import base64
import datetime
import hashlib
import json
import os
import sys
import time

import apertoid.resolver
import apertoid.sig
import apertoid.verify
import requests
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from http_message_signatures import HTTPMessageSigner, HTTPMessageVerifier, HTTPSignatureKeyResolver, algorithms


def encode(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def decode(text):
    return base64.urlsafe_b64decode(text + "==")


def number(value, length):
    return encode(value.to_bytes(length, "big"))


class OneKey(HTTPSignatureKeyResolver):
    def __init__(self, key):
        self.key = key

    def resolve_private_key(self, key_id):
        return self.key

    def resolve_public_key(self, key_id):
        return self.key


def new_key(name):
    """A private key, its algorithm and its public JWK."""
    if name == "rsa":
        key = rsa.generate_private_key(65537, 2048)
        return key, algorithms.RSA_PSS_SHA512, {"kty": "RSA", "e": "AQAB", "n": number(key.public_key().public_numbers().n, 256)}
    if name == "p256":
        key = ec.generate_private_key(ec.SECP256R1())
        point = key.public_key().public_numbers()
        jwk = {"kty": "EC", "crv": "P-256", "x": number(point.x, 32), "y": number(point.y, 32)}
        return key, algorithms.ECDSA_P256_SHA256, jwk
    key = ed25519.Ed25519PrivateKey.generate()
    return key, algorithms.ED25519, {"kty": "OKP", "crv": "Ed25519", "x": encode(key.public_key().public_bytes_raw())}


def sign_apertoid(job):
    key = ed25519.Ed25519PrivateKey.from_private_bytes(decode(job["jwk"]["d"]))
    stamp = (job["domain"], job["selector"], str(int(time.time())), os.urandom(8).hex())
    signature = apertoid.sig.sign(key, *stamp, "POST", job["target"], job["body"].encode())
    print("ApertoID-Signature:", apertoid.sig.build_header(*stamp, signature))


def verify_apertoid(job):
    resolver = apertoid.resolver.StaticResolver(job["records"])
    request = ("POST", job["target"], job["body"].encode(), job["url"])
    result = apertoid.verify.verify_request(job["header"], resolver, *request, current_time=int(time.time()))
    if not (result.ok and result.signature_verified):
        sys.exit(str(result))


def sign_message(job):
    """Prints the key's directory first."""
    key, algorithm, jwk = new_key(job["algorithm"])
    thumbprint = encode(hashlib.sha256(json.dumps(jwk, sort_keys=True, separators=(",", ":")).encode()).digest())
    request = requests.Request("GET", job["url"], headers=job["headers"]).prepare()
    HTTPMessageSigner(signature_algorithm=algorithm, key_resolver=OneKey(key)).sign(
        request,
        key_id=thumbprint,
        expires=datetime.datetime.now() + datetime.timedelta(minutes=5),
        tag="web-bot-auth",
        covered_component_ids=job["components"],
    )
    print(json.dumps({"keys": [jwk]}))
    for name, value in request.headers.items():
        print(f"{name}: {value}")


def verify_message(job):
    key = ed25519.Ed25519PublicKey.from_public_bytes(decode(job["jwk"]["x"]))
    request = requests.Request("POST", job["url"], headers=job["headers"], data=job["body"]).prepare()
    verifier = HTTPMessageVerifier(signature_algorithm=algorithms.ED25519, key_resolver=OneKey(key))
    verifier.verify(request, expect_tag="web-bot-auth", body=job["body"].encode())


JOB = json.loads(sys.argv[1])
{work.__name__: work for work in [sign_apertoid, verify_apertoid, sign_message, verify_message]}[JOB["do"]](JOB)
