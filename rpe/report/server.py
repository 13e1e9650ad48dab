"""Serves a board or a roster, read-only, from its own threads: the page, /metrics and /health."""

import asyncio
import importlib.util
import ipaddress
import math
import re
import socket
import threading
from pathlib import Path
from typing import Any, Self

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from rpe.errors import DataError
from rpe.report.board import Board
from rpe.report.metrics import Kinds, Metrics
from rpe.report.roster import Roster

WEB = Path(__file__).with_name("web")
POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:"
HEADERS = {
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Server:
    """The port is taken at once, so that one in use is refused before any work."""

    def __init__(self, address: str, board: Board | Roster, kinds: Kinds | None = None) -> None:
        match = re.fullmatch(r"(?:\[?(.+?)\]?:)?([0-9]{1,5})", address.strip())
        if not match or int(match[2]) > 65535:
            raise DataError(f"--serve takes PORT or HOST:PORT, such as 8050, not {address!r}")
        host, self.board, self._kinds = match[1] or "127.0.0.1", board, kinds or Kinds()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, int(match[2])), family=family)
        except OSError as error:
            reason = str(error.strerror).partition(" (")[0].lower()
            raise DataError(
                f"cannot serve on port {match[2]} of {host}: {reason}; choose another"
            ) from None
        bound, port = self._socket.getsockname()[:2]
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
        self._is_private = ipaddress.ip_address(bound).is_loopback
        self._loop = asyncio.new_event_loop()
        self._runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.2)
        self._thread = threading.Thread(
            target=self._loop.run_forever, name="rpe server", daemon=True
        )

    def __enter__(self) -> Self:
        async def start() -> None:
            await self._runner.setup()
            await web.SockSite(self._runner, self._socket).start()

        self._thread.start()
        asyncio.run_coroutine_threadsafe(start(), self._loop).result()
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: Any) -> web.StreamResponse:
            # A foreign site can point its own name at this machine; then that name is the Host.
            if self._is_private and not _is_local(request.host):
                raise web.HTTPForbidden(text="ask for this page by localhost or an address")
            response = await handler(request)
            response.headers.update(HEADERS)
            return response

        plotly = importlib.util.find_spec("plotly")
        assert plotly and plotly.origin
        files = {
            "/": WEB / "live.html",
            "/live.js": WEB / "live.js",
            "/style.css": WEB / "style.css",
        }
        files["/plotly.js"] = Path(plotly.origin).with_name("package_data") / "plotly.min.js"

        async def file(request: web.Request) -> web.StreamResponse:
            return web.FileResponse(files[request.path])

        answers = {"/state": self._state, "/health": self._health, "/metrics": self._metrics}

        async def answer(request: web.Request) -> web.StreamResponse:
            # Drawing takes a while, and must not keep /health waiting.
            return await asyncio.to_thread(answers[request.path], request.query)

        application = web.Application(middlewares=[guard])
        routes = dict.fromkeys(files, file) | dict.fromkeys(answers, answer)
        application.add_routes(web.get(*route) for route in routes.items())
        return application

    def _chosen(self, query: Any) -> Board | Roster:
        if not (isinstance(self.board, Roster) and "unit" in query):
            return self.board
        if (board := self.board.unit(query["unit"])) is None:
            raise web.HTTPNotFound(text="no unit of that name has been heard")
        return board

    def _state(self, query: Any) -> web.StreamResponse:
        try:
            page, last = int(query.get("page") or 0), float(query.get("last") or math.inf)
        except ValueError:
            last = math.nan
        if not last > 0:
            raise web.HTTPBadRequest(text="page must be a whole number, and last a span of time")
        if isinstance(board := self._chosen(query), Roster):
            return web.json_response(board.state(query.get("find", ""), page))
        return web.json_response(board.state(last))

    def _health(self, query: Any) -> web.StreamResponse:
        health = self._chosen(query).health()
        is_down = health["status"] in ("stale", "stopped")
        return web.json_response(health, status=503 if is_down else 200)

    def _metrics(self, query: Any) -> web.StreamResponse:
        body = generate_latest(Metrics(self._chosen(query), self._kinds))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


def _is_local(host: str) -> bool:
    return bool(re.fullmatch(r"(localhost|[0-9.]+|\[[0-9a-f:]+\])(:[0-9]+)?", host.lower()))
