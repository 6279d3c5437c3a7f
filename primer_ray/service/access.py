"""Who may call: anyone on this machine, or whoever has the token."""

import ipaddress
import os
import secrets

from fastapi import HTTPException, Request

from primer_ray.errors import InputError

TOKEN_VARIABLE = "PRIMER_TOKEN"


def is_loopback(host: str | None) -> bool:
    """Whether an address or name can only mean this machine."""
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"


def configured_token() -> str | None:
    """The secret that callers must send, if the environment sets one."""
    return os.environ.get(TOKEN_VARIABLE, "").strip() or None


def require_token_for(host: str) -> None:
    """Refuse to listen where other machines can call, unless there is a token."""
    if not is_loopback(host) and configured_token() is None:
        raise InputError(
            f"--host {host} lets other machines call the service. Set {TOKEN_VARIABLE} to a long secret, "
            "which callers then send as a bearer token."
        )


def _is_local(request: Request) -> bool:
    # The socket tells, where Ray Serve's own config chose the address. A foreign Host or Origin is a web page
    # that reaches this machine through its user's browser.
    arrived_at, _ = request.scope.get("server") or (None, None)
    own_origin = f"{request.url.scheme}://{request.url.netloc}"
    return (
        is_loopback(arrived_at)
        and is_loopback(request.url.hostname)
        and request.headers.get("origin", own_origin) == own_origin
    )


def admit(request: Request, token: str | None, offered: str) -> None:
    """Raise unless the caller offered the token, or there is no token and the call is local."""
    if token is None:
        if not _is_local(request):
            raise HTTPException(403, f"Only local calls are served. Set {TOKEN_VARIABLE} to admit others.")
    elif not secrets.compare_digest(offered.encode(), token.encode()):
        message = "Authorization: send the service's token as `Authorization: Bearer TOKEN`."
        raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})
