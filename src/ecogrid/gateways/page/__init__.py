"""The read-only page: plain files that read the API."""

import hashlib
from functools import cache
from pathlib import Path

from fastapi import FastAPI, Request, Response

from ecogrid.errors import NotFoundError
from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Role

_FILES = {file.name: file for file in Path(__file__).with_name("static").iterdir()}
_MEDIA_TYPES = {
    "html": "text/html",
    "js": "text/javascript",
    "css": "text/css",
    "svg": "image/svg+xml",
}
_POLICY = "; ".join(
    [
        "default-src 'none'",
        "script-src 'self'",
        "style-src 'self'",
        "img-src 'self'",
        "connect-src 'self'",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        # With these two, the browser refuses to turn any string into markup.
        "require-trusted-types-for 'script'",
        "trusted-types 'none'",
    ]
)


def install(app: FastAPI, site: Site) -> None:
    @app.api_route("/static/{name}", methods=["GET", "HEAD"], include_in_schema=False)
    def static(request: Request, name: str) -> Response:
        site.logins.admit(request, Role.OPERATOR)
        content, tag = _read(name)
        headers = {
            "ETag": tag,
            "Cache-Control": "private, no-cache",
            "Content-Security-Policy": _POLICY,
        }
        if request.headers.get("if-none-match", "").removeprefix("W/") == tag:
            return Response(status_code=304, headers=headers)
        return Response(content, headers=headers, media_type=_MEDIA_TYPES[name.rpartition(".")[2]])

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    def page(request: Request) -> Response:
        return static(request, "index.html")


@cache
def _read(name: str) -> tuple[bytes, str]:
    """A file's content and its ETag."""
    if name not in _FILES:
        raise NotFoundError(f"The page has no file {name!r}.")
    content = _FILES[name].read_bytes()
    return content, f'"{hashlib.sha256(content).hexdigest()[:20]}"'
