"""Who may connect, and in which version."""

import base64
import hmac
import re
import ssl
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from drivers.errors import InputError
from drivers.ocpp.settings import ChargerLink, OcppSettings, Version

_VERSIONS: dict[str, Version] = {"ocpp1.6": "1.6", "ocpp2.0.1": "2.0.1", "ocpp2.1": "2.1"}


def charger_id(target: str) -> str:
    """The last segment of the path, in whichever form the request names it."""
    path = re.sub(r"^\w+://[^/]*", "", target.partition("?")[0])
    return unquote(path.rstrip("/").rpartition("/")[2])


def agree(link: ChargerLink, offered: Sequence[str]) -> tuple[Version, str | None] | None:
    """The version to speak and the subprotocol to confirm. The charger's order decides, unless pinned."""
    if not offered:
        return link.version or "1.6", None
    known = [(_VERSIONS[name.lower()], name) for name in offered if name.lower() in _VERSIONS]
    if link.version is None:
        return known[0] if known else None
    return link.version, next((name for version, name in known if version == link.version), offered[0])


def refusal(
    settings: OcppSettings,
    link: ChargerLink,
    authorization: Sequence[str],
    certificate: dict[str, Any] | None,
) -> str | None:
    """Why the credentials do not fit this charger, if they do not.

    TLS has verified the certificate's chain.
    """
    names = [
        value for part in (certificate or {}).get("subject", ()) for key, value in part if key == "commonName"
    ]
    if (link.certificate_name or link.id) in names:
        return None
    if link.password is not None:
        if not authorization:
            return "no password"
        return (
            None
            if _password_matches(link.id, link.password.get_secret_value(), authorization[0])
            else "wrong password"
        )
    if settings.tls_client_ca:
        return "the certificate is another charger's" if certificate else "no client certificate"
    return None


def _password_matches(user: str, password: str, header: str) -> bool:
    """Compare the key both as hexadecimal text and as its bytes, since chargers send either."""
    scheme, _, encoded = header.strip().partition(" ")
    try:
        given = base64.b64decode(encoded.strip() + "==")
    except ValueError:
        return False
    key = password.encode()
    forms = [key, key.hex().encode(), key.hex().upper().encode()]
    with suppress(ValueError):
        forms.append(bytes.fromhex(password) or key)
    matches = [hmac.compare_digest(given, user.encode() + b":" + form) for form in forms]
    return scheme.lower() == "basic" and any(matches)


def tls_context(settings: OcppSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        # An empty password makes an encrypted key fail instead of prompting.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        files = " and ".join(str(path) for path in (settings.tls_cert, settings.tls_key) if path)
        cause = (
            "not a PEM certificate with its unencrypted key"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise InputError(f"{files}: ocpp.tls_cert, ocpp.tls_key: {cause}") from None
    if settings.tls_client_ca:
        context.verify_mode = ssl.CERT_OPTIONAL  # chargers with a password show none
        try:
            context.load_verify_locations(settings.tls_client_ca)
        except OSError as error:
            cause = "not a PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{settings.tls_client_ca}: ocpp.tls_client_ca: {cause}") from None
    return context
