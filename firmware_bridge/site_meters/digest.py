"""The client's side of HTTP digest authentication with SHA-256, by RFC 7616."""

import hashlib
import re
import secrets

_PARAMETER = re.compile(r'(\w{1,20}) ?= ?(?:"([ !#-\[\]-~]{0,500})"|([\w.+/=-]{1,500}))', re.ASCII)


class Digest:
    """The answers to one challenge. A Shelly has room for few nonces, so one is used until it is refused."""

    def __init__(self, challenge: str, user: str, password: str) -> None:
        """Raises ValueError for a challenge of another kind."""
        given = {key.lower(): quoted or bare for key, quoted, bare in _PARAMETER.findall(challenge)}
        is_known = challenge.lower().startswith("digest ") and given.get("algorithm", "").upper() == "SHA-256"
        if not (is_known and "realm" in given and "nonce" in given):
            raise ValueError
        self._nonce = given["nonce"]
        self._login = _hash(user, given["realm"], password)
        self._echoed = {"username": user} | {key: given[key] for key in ("realm", "nonce", "opaque") if key in given}
        self._count = 0

    def header(self, path: str) -> str:
        self._count += 1
        count = f"{self._count:08x}"
        own_nonce = secrets.token_hex(8)
        response = _hash(self._login, self._nonce, count, own_nonce, "auth", _hash("GET", path))
        quoted = self._echoed | {"uri": path, "cnonce": own_nonce, "response": response}
        listed = ", ".join(f'{key}="{value}"' for key, value in quoted.items())
        return f"Digest {listed}, algorithm=SHA-256, qop=auth, nc={count}"


def _hash(*parts: str) -> str:
    return hashlib.sha256(":".join(parts).encode()).hexdigest()
