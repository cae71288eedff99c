"""Who may ask what."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from ssqp_stream.io.uri import TOKEN_VARIABLE, is_loopback, shows_token
from ssqp_stream.server.page_api import FILES

# The page's own files hold no data, and probes carry no token.
_OPEN = (*FILES, "/health", "/ready")


class Authorisation:
    """Middleware that checks each request's token, host name and origin."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        scope["trusted"] = self._token is None or shows_token(headers.get("authorization", ""), self._token)
        refusal = self._refusal(scope, headers)
        await (JSONResponse({"error": refusal[1]}, refusal[0]) if refusal else self._app)(scope, receive, send)

    def _refusal(self, scope: Scope, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "localhost")
        try:
            local = is_loopback(urlsplit(f"//{host}").hostname or "")
            origin = urlsplit(headers.get("origin", f"//{host}")).netloc
        except ValueError:
            return 400, "The Host or Origin header is malformed."
        # A web page can point its own name at 127.0.0.1, and would then count as the same origin.
        if self._token is None and not local:
            return (
                403,
                f"Without a token, this job answers only to localhost. Set {TOKEN_VARIABLE} to use another name.",
            )
        if origin != host:
            return 403, "A page from another origin may not use this job."
        if not scope["trusted"] and scope["path"] not in _OPEN:
            return 401, "Send the job's token as the header Authorization: Bearer TOKEN."
        return None
