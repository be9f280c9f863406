"""Who may use the workbench: those who have its token, from its own pages, under its own names."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse

LOCAL_NAMES = ("127.0.0.1", "localhost")
LARGEST_BODY = 100_000  # bytes
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


@dataclass(frozen=True)
class Guard:
    """Middleware. The token comes once in the address, and from then on in a cookie."""

    token: str
    port: int
    proxies: list[str]  # the host names under which it is also reached

    @property
    def cookie(self) -> str:
        """Its name. A browser sends a host's cookies to every port, so each port has its own."""
        return f"leverwise-{self.port}"

    async def __call__(
        self, request: Request, proceed: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        """Answer a request that may be answered."""
        response = self._refusal(request) or await proceed(request)
        response.headers.update(HEADERS)
        if self._is_token(request.query_params.get("token")) and response.status_code != 403:
            is_secure = request.headers.get("x-forwarded-proto") == "https"
            response.set_cookie(
                self.cookie, self.token, secure=is_secure, httponly=True, samesite="lax"
            )
        return response

    def _refusal(self, request: Request) -> Response | None:
        headers = request.headers
        proxies = [name.lower() for name in self.proxies]
        host = headers.get("host", "").lower()
        # Another name that leads here is how a hostile page would become "the same site".
        if host.partition(":")[0] not in (*LOCAL_NAMES, *proxies):
            return PlainTextResponse("Unknown host name. Allow your proxy's with --host-name.", 403)

        is_invited = self._is_token(request.query_params.get("token")) and request.method == "GET"
        origin = urlsplit(headers.get("origin", f"//{host}"))
        is_foreign = origin.netloc != host and origin.hostname not in proxies
        if headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            is_foreign |= not (is_invited and headers.get("sec-fetch-mode") == "navigate")
        if is_foreign:
            said = "Requests from other sites are refused. Paste the address into a new tab."
            return PlainTextResponse(said, 403)

        given = request.query_params.get("token"), request.cookies.get(self.cookie)
        if not any(map(self._is_token, given)):
            said = "Open the address that `leverwise serve` printed, with its token."
            return PlainTextResponse(said, 401)
        if "transfer-encoding" in headers:
            return PlainTextResponse("A body must state its length.", 411)
        if int(headers.get("content-length", 0)) > LARGEST_BODY:
            return PlainTextResponse(f"A body may have at most {LARGEST_BODY:,} bytes.", 413)
        return None

    def _is_token(self, text: str | None) -> bool:
        return secrets.compare_digest((text or "").encode(), self.token.encode())
