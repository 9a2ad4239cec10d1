"""The browser's security headers: what the page may load, and which other sites may use it and the API."""

import re
from collections.abc import Collection

from aiohttp import web

from streamion.net.address import host_and_port

_PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
)
_NO_PUBLIC_NAME = re.compile(r"[^.]*|[\d.]+|.*\.(localhost|internal)")


def is_another_sites_name(host_header: str, our_port: int) -> bool:
    """Whether a request to loopback may be from a site that has pointed its name here (DNS rebinding).

    Its browser names our port. A proxy in front names its own.
    """
    try:
        name, port = host_and_port(host_header, 80)
    except ValueError:
        return bool(host_header)
    return port == our_port and not _NO_PUBLIC_NAME.fullmatch(name)


def add_security_headers(app: web.Application, api_path: str, allow_origins: Collection[str]) -> None:
    """Add the headers. Pages from `allow_origins` may read under `api_path` (CORS), and frame the page."""
    ancestors = " ".join(allow_origins) or "'none'"

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        headers = response.headers
        headers["Content-Security-Policy"] = f"{_PAGE_POLICY}; frame-ancestors {ancestors}"
        headers["X-Content-Type-Options"] = "nosniff"
        headers["Referrer-Policy"] = "no-referrer"
        headers["Cache-Control"] = "no-cache"
        if allow_origins and request.path.startswith(api_path):
            headers.add("Vary", "Origin")
            if request.headers.get("Origin") in allow_origins:
                headers["Access-Control-Allow-Origin"] = request.headers["Origin"]
                headers["Access-Control-Expose-Headers"] = "Content-Disposition, Retry-After"

    async def preflight(_: web.Request) -> web.Response:
        """The answer to a CORS preflight. It grants nothing unless `add_headers` names the origin."""
        headers = {"Access-Control-Allow-Headers": "*", "Access-Control-Max-Age": "600"}
        return web.Response(status=204, headers=headers)

    app.on_response_prepare.append(add_headers)
    if allow_origins:
        for resource in app.router.resources():
            if resource.canonical.startswith(api_path):
                assert isinstance(resource, web.Resource)
                resource.add_route("OPTIONS", preflight)
