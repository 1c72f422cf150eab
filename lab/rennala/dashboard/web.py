"""The live page's web server. It answers only a browser on this machine that has the URL.

The secret in the URL keeps out other users of the machine. The checks of `Host` and `Origin` keep
out other pages in the same browser, including a page whose domain has been pointed at 127.0.0.1.
"""

import asyncio
import hmac
import os
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from rennala.dashboard.controls import Press, carry_out
from rennala.dashboard.follower import Follower
from rennala.dashboard.listener import Listener
from rennala.dashboard.page_state import page_state
from rennala_core.errors import InputError, RunError
from rennala_core.folder.files import to_json
from rennala_proto.dialing import Dialer
from rennala_server.signals import stop_signals

_PATIENCE = 1.5  # seconds that a request for news is held, so that a silent server is soon shown
_HEADERS = {
    # Plotly sets styles from its script.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'; base-uri 'none'; "
    "form-action 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def _files() -> dict[str, Path]:
    """Returns every file that may be served, by its name in the URL."""
    own = Path(__file__).with_name("static")
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    served = {path.name: path for path in own.iterdir()} | {"": own / "index.html"}
    return served | {"plotly.js": Path(plotly.origin).parent / "package_data" / "plotly.min.js"}


class Site:
    """The page's routes: its static files, the run's state, and the presses of its buttons."""

    def __init__(self, follower: Follower, listener: Listener) -> None:
        self._follower = follower
        self._files = _files()
        self._secret = listener.secret
        address = listener.address
        self._hosts = {str(address), f"localhost:{address.port}"}
        self._hosts |= {host.removesuffix(":80") for host in self._hosts}
        app = web.Application(middlewares=[self._guard])
        app.router.add_get("/{secret}", self._add_slash)
        app.router.add_get("/{secret}/state", self._state)
        app.router.add_post("/{secret}/press", self._press)
        app.router.add_get("/{secret}/{name:.*}", self._file)
        self.runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuses a request with a foreign host or origin, or without the secret."""
        host = request.headers.get("Host", "").lower()
        origin = request.headers.get("Origin")
        given = request.raw_path.partition("?")[0].removeprefix("/").partition("/")[0]
        if host not in self._hosts or origin not in (None, f"http://{host}"):
            raise web.HTTPForbidden(text="This page answers only at its own address.")
        if not hmac.compare_digest(given.encode(errors="replace"), self._secret.encode()):
            raise web.HTTPForbidden(text="Open the whole URL that rennala printed.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _add_slash(self, request: web.Request) -> web.StreamResponse:
        raise web.HTTPFound(f"/{self._secret}/")

    async def _file(self, request: web.Request) -> web.StreamResponse:
        if not (path := self._files.get(request.match_info["name"])):
            raise web.HTTPNotFound
        return web.FileResponse(path)

    async def _state(self, request: web.Request) -> web.StreamResponse:
        """Answers a long poll, once there is a version newer than `after` or patience runs out."""
        query = request.query
        try:
            after = int(query.get("after", 0))
            first = int(query.get("first", 0))
        except ValueError:
            raise web.HTTPBadRequest(text="after and first are whole numbers") from None
        await self._follower.change_from(after, _PATIENCE)
        troubled = query.get("troubled") == "true"
        state = page_state(self._follower, first, troubled=troubled, metric=query.get("metric", ""))
        return web.json_response(text=to_json(state))

    async def _press(self, request: web.Request) -> web.StreamResponse:
        try:
            press = Press.model_validate_json(await request.read())
            return web.Response(text=await carry_out(press, self._follower.dialer))
        except (ValidationError, InputError) as error:
            return web.Response(status=400, text=str(error))
        except RunError as error:
            return web.Response(status=502, text=str(error))


def serve_page(dialer: Dialer, listener: Listener) -> None:
    """Serves the page until a stop signal comes."""
    os.nice(10)  # the run comes first, if it shares these cores
    asyncio.run(_serve(dialer, listener))


async def _serve(dialer: Dialer, listener: Listener) -> None:
    follower = Follower(dialer)
    stopping = asyncio.Event()
    for number in stop_signals():
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    runner = Site(follower, listener).runner
    await runner.setup()
    try:
        await web.SockSite(runner, listener.socket).start()
        async with asyncio.TaskGroup() as group:
            following = group.create_task(follower.follow_for_ever())
            await stopping.wait()
            following.cancel()
    finally:
        await runner.cleanup()
