"""Serving the page to this computer alone."""

import asyncio
import atexit
import concurrent.futures
import mimetypes
import secrets
import threading
from typing import Any

import tornado.httpserver
import tornado.httputil
import tornado.ioloop
import tornado.iostream
import tornado.netutil
import tornado.routing
import tornado.web
from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado

from ecojax.core.errors import InputError
from ecojax.exploration.answers import in_words
from ecojax.exploration.follower import COMPUTING
from ecojax.exploration.origin import Edition, Origin
from ecojax.exploration.page import DOWNLOADS, Page

LOOPBACK = "127.0.0.1"
_SECONDS_BETWEEN_LOOKS = 0.3


class _FromThePageItself(tornado.routing.Matcher):
    """Another site can make a browser call this computer: under its own origin, or under a name that it controls."""

    def __init__(self, hosts: list[str]) -> None:
        self.hosts = hosts

    def match(self, request: tornado.httputil.HTTPServerRequest) -> dict[str, Any] | None:
        own = f"http://{request.host}"
        return {} if request.host in self.hosts and request.headers.get("Origin", own) == own else None


class _PromptServer(tornado.httpserver.HTTPServer):
    def handle_stream(self, stream: tornado.iostream.IOStream, address: tuple[str, int]) -> None:
        """An answer is many small writes, which Nagle's algorithm holds up for 40 ms. Tornado would turn it back on."""
        stream.set_nodelay(True)
        stream.set_nodelay = lambda value: None  # type: ignore[method-assign]
        super().handle_stream(stream, address)


class _Refusal(tornado.web.RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.finish("This page serves only the address that ecojax printed.")


class _Download(tornado.web.RequestHandler):
    def initialize(self, pages: dict[str, Page]) -> None:
        self.pages = pages

    async def get(self, key: str, name: str) -> None:
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")
        if key not in self.pages or name not in DOWNLOADS:
            raise tornado.web.HTTPError(404)
        try:
            content = await asyncio.to_thread(self.pages[key].download, name)
        except InputError as error:
            self.set_status(409)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(f"There is no {name} to download. {error}")
        else:
            self.set_header("Content-Type", mimetypes.guess_type(name)[0] or "application/octet-stream")
            self.set_header("Content-Disposition", f'attachment; filename="explored-{name}"')
            self.write(content)


class Server:
    """It runs on a thread of its own. Its address holds a secret, which keeps out the computer's other users."""

    def __init__(self, origin: Origin, average: bool | float, port: int) -> None:
        self._origin, self._average, self._version = origin, average, origin.version()
        with COMPUTING:
            self._edition = origin.read()
        self._mistake: InputError | None = None
        self._pages: dict[str, Page] = {}
        try:
            self._sockets = tornado.netutil.bind_sockets(port, LOOPBACK)
        except OSError as error:
            raise InputError(
                f"Port {port} cannot be used: {error.strerror}. Choose another, or leave it out."
            ) from None
        self._port, self._prefix = self._sockets[0].getsockname()[1], f"/{secrets.token_urlsafe(12)}"
        self.url = f"http://{LOOPBACK}:{self._port}{self._prefix}/"
        self.stopping = threading.Event()
        started: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._thread = threading.Thread(
            target=asyncio.run, args=[self._serve(started)], name="ecojax page", daemon=True
        )
        self._thread.start()
        started.result()
        atexit.register(self.close)

    def close(self) -> None:
        atexit.unregister(self.close)
        followers = [page.follower for page in list(self._pages.values())]
        for follower in followers:
            follower.stop()
        for follower in followers:
            follower.join()
        self.stopping.set()
        self._thread.join()

    def _listen(self) -> BaseServer:
        hosts = [f"{name}:{self._port}" for name in (LOOPBACK, "localhost")]
        pages = BokehTornado(
            {"/": Application(FunctionHandler(self._visit))},
            prefix=self._prefix,
            extra_websocket_origins=hosts,
            extra_patterns=[(r"/download/([\w-]+)/([\w.]+)", _Download, dict(pages=self._pages))],
            log_function=lambda handler: None,
        )
        others = tornado.web.Application(default_handler_class=_Refusal, log_function=lambda handler: None)
        rules = [(_FromThePageItself(hosts), pages), (tornado.routing.AnyMatches(), others)]
        http = _PromptServer(tornado.routing.RuleRouter(rules))  # type: ignore[arg-type]
        http.add_sockets(self._sockets)
        server = BaseServer(tornado.ioloop.IOLoop.current(), pages, http)
        server.start()
        return server

    async def _serve(self, started: concurrent.futures.Future[None]) -> None:
        try:
            server = self._listen()
        except Exception as error:
            return started.set_exception(error)
        started.set_result(None)
        seen = self._version
        while not self.stopping.is_set():
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
            # An editor may save in several steps, so the file must have stood still.
            before, seen = seen, self._origin.version()
            if seen == before != self._version:
                self._version = seen
                reading = asyncio.ensure_future(asyncio.to_thread(self._read))
                if (await asyncio.wait([reading], timeout=_SECONDS_BETWEEN_LOOKS))[1]:
                    for page in self._pages.values():
                        page.document.add_next_tick_callback(page.expect_reload)
                self._announce(await reading)
        server.stop()

    def _read(self) -> Edition | InputError:
        try:
            with COMPUTING:
                return self._origin.read()
        except Exception as error:
            return InputError(in_words(error))

    def _announce(self, found: Edition | InputError) -> None:
        self._mistake, self._edition = (found, self._edition) if isinstance(found, InputError) else (None, found)
        for page in self._pages.values():
            page.document.add_next_tick_callback(lambda page=page: page.reload(found))  # type: ignore[misc]

    def _visit(self, document: Document) -> None:
        key = secrets.token_urlsafe(12)
        self._pages[key] = page = Page(document, self._edition, self._average, f"{self._prefix}/download/{key}")
        if self._mistake is not None:
            page.reload(self._mistake)
        document.on_session_destroyed(lambda context: self._pages.pop(key).follower.stop())
