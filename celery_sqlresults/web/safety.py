"""Who may ask, which requests may change anything, and what a browser may do with a page."""

import hmac
import re
import secrets
from collections.abc import Callable

from flask import Flask, Request, Response, abort, g, request
from werkzeug.wrappers import Response as BaseResponse

# True lets the request in, a response is sent in the page's place, and anything else refuses it.
Authorize = Callable[[Request], bool | BaseResponse]

LOOPBACK = ("127.0.0.1", "localhost", "::1")

_COOKIE = "sqlresults_token"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def protect(site: Flask, authorize: Authorize) -> None:
    @site.before_request
    def admit() -> BaseResponse | None:
        verdict = authorize(request)
        if isinstance(verdict, BaseResponse):
            return verdict
        if verdict is not True:
            return _refusal(403, "You may not see this page.")
        if request.method == "POST" and request.url_rule and not _is_from_our_form():
            abort(403, "The request did not come from this site's own form. Reload it and retry.")
        return None

    @site.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        if "token" in g:
            response.set_cookie(
                _COOKIE,
                g.token,
                path=request.root_path or "/",
                secure=request.is_secure,
                httponly=True,
                samesite="Lax",
            )
        return response


def form_token() -> str:
    """What a form must send back. It is also in a cookie, so processes need share no secret."""
    known = request.cookies.get(_COOKIE, "")
    token = known if re.fullmatch("[0-9a-f]{32}", known) else secrets.token_hex(16)
    return str(g.setdefault("token", token))


def _is_from_our_form() -> bool:
    # A site on another port or a sibling domain can plant a cookie, but cannot forge these.
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        if site != "same-origin":
            return False
    elif request.origin is not None and request.origin.partition("://")[2] != request.host:
        return False
    token = request.cookies.get(_COOKIE, "")
    return bool(token) and _same(token, request.form.get("token", ""))


def from_this_machine(request: Request) -> bool | Response:
    """Another site's name, pointed at 127.0.0.1, would let its scripts read the pages."""
    host = re.sub(r":\d+$", "", request.headers.get("Host", "")).strip("[]").lower()
    return host in LOOPBACK or _refusal(
        400, "Without a password, this page answers only as localhost or 127.0.0.1."
    )


def with_password(password: str) -> Authorize:
    def authorize(request: Request) -> bool | Response:
        given = request.authorization
        if given is not None and _same(given.password or "", password):
            return True
        challenge = _refusal(401, "Sign in with the password, under any user name.")
        challenge.headers["WWW-Authenticate"] = 'Basic realm="Celery results", charset="UTF-8"'
        return challenge

    return authorize


def _same(one: str, other: str) -> bool:
    return hmac.compare_digest(one.encode(errors="replace"), other.encode(errors="replace"))


def _refusal(status: int, reason: str) -> Response:
    return Response(f"{reason}\n", status, mimetype="text/plain")
