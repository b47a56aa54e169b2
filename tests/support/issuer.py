"""Makes keys and tokens with PyJWT. Each line of input is a JSON request, and gets one line back."""

import json
import sys

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.utils import base64url_encode

keys: dict[str, object] = {}


def make_key(algorithm: str) -> object:
    if algorithm.startswith("HS"):
        return b"a secret of thirty-two bytes, or more, as the longest hash asks for"
    if algorithm.startswith("ES"):
        return ec.generate_private_key(ec.SECP256R1() if algorithm == "ES256" else ec.SECP384R1())
    if algorithm == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(65537, 2048)


def public_form(key: object, algorithm: str) -> dict[str, str]:
    public = key if isinstance(key, bytes) else key.public_key()
    form = json.loads(jwt.algorithms.get_default_algorithms()[algorithm].to_jwk(public))
    if form["kty"] == "EC":
        # PyJWT before 2.9 leaves out a coordinate's leading zeros, which the standard keeps.
        numbers, size = public.public_numbers(), public.key_size // 8
        for name, value in ("x", numbers.x), ("y", numbers.y):
            form[name] = base64url_encode(value.to_bytes(size, "big")).decode()
    return form


for line in sys.stdin:
    request = json.loads(line)
    name, algorithm = request["key"], request["algorithm"]
    if name not in keys:
        keys[name] = make_key(algorithm)
    if "claims" in request:
        key = None if algorithm == "none" else keys[name]
        answer = jwt.encode(request["claims"], key, algorithm, request["header"])
    else:
        answer = public_form(keys[name], algorithm) | {"kid": name}
    print(json.dumps(answer), flush=True)
