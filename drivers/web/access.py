"""Bearer tokens and rate limits. No cookie is ever set, so other sites' pages cannot use a user's login."""

import hashlib
import hmac
import logging
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from drivers.web.settings import HttpSettings

log = logging.getLogger(__name__)
_MOST_CLIENTS = 10_000
WRONG_TOKENS_PER_MINUTE = 10
Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def client_of(request: Request) -> str:
    return request.client.host if request.client else ""


class RateLimit:
    """A token bucket for each key."""

    def __init__(self, per_minute: float, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._size, self._monotonic = per_minute, monotonic
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def check(self, key: str, spend: bool = True) -> None:
        """Raise a 429 if the key has used up its share."""
        now = self._monotonic()
        left, then = self._buckets.get(key, (self._size, now))
        left = min(self._size, left + (now - then) * self._size / 60)
        if left < 1:
            wait_s = math.ceil((1 - left) * 60 / self._size)
            raise HTTPException(429, f"too many attempts: wait {wait_s} s", {"Retry-After": str(wait_s)})
        if spend:
            self._buckets[key] = left - 1, now
            self._buckets.move_to_end(key)
            if len(self._buckets) > _MOST_CLIENTS:
                self._buckets.popitem(last=False)


class TokenGate:
    """A FastAPI dependency that lets in the holders of some tokens, and returns the holder's name."""

    def __init__(self, tokens: dict[str, str]) -> None:
        self._digests = {name: digest(token) for name, token in tokens.items()}
        self._attempts = RateLimit(WRONG_TOKENS_PER_MINUTE)
        self._last_wrong = ""

    async def __call__(self, request: Request, bearer: Bearer) -> str:
        if bearer is not None:
            self._attempts.check(client_of(request), spend=False)
            shown = digest(bearer.credentials)
            holders = [name for name, known in self._digests.items() if hmac.compare_digest(shown, known)]
            if holders:
                return holders[0]
            # A client that repeats one outdated token is not guessing, and must not lock the operator out.
            if shown != self._last_wrong:
                self._last_wrong = shown
                self._attempts.check(client_of(request))
        raise HTTPException(401, "a valid bearer token is needed", {"WWW-Authenticate": "Bearer"})


def operator_token(settings: HttpSettings, data_dir: Path) -> str:
    """The configured token, or the one in the data directory, which is made on first use."""
    if settings.token is not None:
        return settings.token.get_secret_value()
    path, token = data_dir / "token", secrets.token_urlsafe(24)
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
        if stored := path.read_text().strip():
            token = stored
        else:
            path.write_text(token + "\n")
        log.info("the HTTP token is in %s", path)
    except (OSError, UnicodeError) as error:
        log.error("nobody can log in, because %s cannot be kept: %s", path, error)
    return token
