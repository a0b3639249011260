"""Serves the page on loopback, only to clients that have the secret token in its URL."""

import asyncio
import contextlib
import secrets
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from trundle_tools.view.hub import Hub, Tab
from trundle_tools.view.reports import Event

PAGE_DIR = Path(__file__).with_name("page")
# `mimetypes` is not used, because on Windows it may map .js to text/plain.
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_MAX_MESSAGE_BYTES = 1 << 16
_PING_INTERVAL_S = 5  # detects a tab that exits without closing its socket


class Server:
    """The HTTP and WebSocket server. It runs in its own thread, inside `run_in_thread`."""

    def __init__(self, hub: Hub) -> None:
        self._hub, self._token = hub, secrets.token_urlsafe(24)
        self._socket = socket.create_server(("127.0.0.1", 0))
        port = self._socket.getsockname()[1]
        self._hosts = (f"127.0.0.1:{port}", f"localhost:{port}")
        self.address = f"http://{self._hosts[0]}/{self._token}/"
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._sockets: set[web.WebSocketResponse] = set()

    def publish_event(self, event: Event) -> None:
        """Pass `event` to the hub. Any thread may call this."""
        self._loop.call_soon_threadsafe(self._hub.publish_event, event)

    @contextlib.contextmanager
    def run_in_thread(self) -> Iterator[None]:
        self._thread.start()
        runner = asyncio.run_coroutine_threadsafe(self._start_app(), self._loop).result()
        try:
            yield
        finally:
            asyncio.run_coroutine_threadsafe(self._stop_app(runner), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _start_app(self) -> web.AppRunner:
        @web.middleware
        async def check_authorization(request: web.Request, handler: Handler) -> web.StreamResponse:
            if not self._is_authorized(request):
                raise web.HTTPForbidden(text="Open the address that `trundle view` printed.")
            return await handler(request)

        app = web.Application(middlewares=[check_authorization])
        app.router.add_get("/{token}/socket", self._handle_websocket)
        app.router.add_get("/{token}/{name:[^/]*}", self._serve_file)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        await web.SockSite(runner, self._socket).start()
        return runner

    async def _stop_app(self, runner: web.AppRunner) -> None:
        await asyncio.gather(*(tab_socket.close() for tab_socket in self._sockets))
        await runner.cleanup()

    def _is_authorized(self, request: web.Request) -> bool:
        """Check the token, Host (blocks DNS rebinding) and Origin (blocks cross-site requests)."""
        host, origin = request.headers.get("Host"), request.headers.get("Origin")
        token = request.match_info.get("token", "").encode(errors="replace")
        return (
            host in self._hosts
            and (origin == f"http://{host}" or (origin is None and "Upgrade" not in request.headers))
            and secrets.compare_digest(token, self._token.encode())
        )

    async def _serve_file(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        files = {path.name: path for path in PAGE_DIR.iterdir() if path.suffix in _CONTENT_TYPES}
        if name in files:
            body, content_type = files[name].read_bytes(), _CONTENT_TYPES[files[name].suffix]
        elif name == "trail.csv":
            body, content_type = self._hub.format_trail_csv().encode(), "text/csv"
        elif name == "map.png" and self._hub.floor_map:
            body, content_type = self._hub.floor_map.png, "image/png"
        else:
            raise web.HTTPNotFound
        return web.Response(body=body, content_type=content_type, headers=_HEADERS)

    async def _handle_websocket(self, request: web.Request) -> web.WebSocketResponse:
        tab_socket = web.WebSocketResponse(
            heartbeat=_PING_INTERVAL_S, timeout=1, max_msg_size=_MAX_MESSAGE_BYTES, compress=False
        )
        await tab_socket.prepare(request)
        tab = Tab()

        async def send_queued_messages() -> None:
            with contextlib.suppress(ConnectionError):
                while True:
                    await tab_socket.send_str(await tab.get())

        sender = asyncio.create_task(send_queued_messages())
        self._sockets.add(tab_socket)
        self._hub.add_tab(tab)
        try:
            async for message in tab_socket:
                if message.type == WSMsgType.TEXT:
                    self._hub.handle_message(tab, message.data)
        finally:
            self._hub.remove_tab(tab)
            self._sockets.discard(tab_socket)
            sender.cancel()
        return tab_socket
