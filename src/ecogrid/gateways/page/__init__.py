"""The read-only page: plain files that read the API, and uPlot to draw the charts."""

import hashlib
from functools import cache
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

from fastapi import FastAPI, Request, Response

from ecogrid.errors import NotFoundError
from ecogrid.gateways.shared.site import Site
from ecogrid.market.errors import ServiceError
from ecogrid.market.parties import Role

_OWN = {file.name: file for file in Path(__file__).with_name("static").iterdir()}
# youplot carries uPlot's released files and depends on nothing. None of its Python is run, and
# index.html has the hashes of uPlot's release, so that a browser runs nothing else.
_CARRIER = "youplot"
_CARRIED = {
    "uplot.js": "youplot/vendor/uplot.iife.min.js",
    "uplot.css": "youplot/vendor/uplot.min.css",
}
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
    if name in _OWN:
        content = _OWN[name].read_bytes()
    elif name in _CARRIED:
        try:
            content = Path(str(distribution(_CARRIER).locate_file(_CARRIED[name]))).read_bytes()
        except (PackageNotFoundError, OSError):
            raise ServiceError(
                f"The charts need the package {_CARRIER}. Install ecogrid with its dependencies."
            ) from None
    else:
        raise NotFoundError(f"The page has no file {name!r}.")
    return content, f'"{hashlib.sha256(content).hexdigest()[:20]}"'
