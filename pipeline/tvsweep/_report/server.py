"""The viewer's HTTP server. It answers GET alone, and no request names a file."""

from __future__ import annotations

import asyncio
import errno
import hmac
import os
import re
import secrets
import socket
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tornado import httpserver, iostream, netutil, web

from tvsweep._core.errors import InputError, one_line
from tvsweep._report import page
from tvsweep._report.build import how_it_was_run
from tvsweep._report.download import write_download
from tvsweep._report.framing import Tile
from tvsweep._report.live import (
    TILE_SIDE,
    ChainCache,
    NotFoundError,
    TileAnswer,
    TileRequest,
    catalogue,
    run_state,
)
from tvsweep._report.overview import overview
from tvsweep._results.entries import describe
from tvsweep._store import Store

USUAL_PORT = 8642
_ADDRESS = "127.0.0.1"
_TOKEN_BYTES = 24
_LONGEST_BODY = 1024  # no request needs one
_SENT_BYTES = 2**22  # of a download at a time
_BYTES = "application/octet-stream"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_HTML, _JSON, _TEXT = "text/html; charset=utf-8", "application/json", "text/plain; charset=utf-8"
_TILE_NUMBERS = ("top", "left", "height", "width", "down", "across", "section")

# Any port will do, since `ssh -L` may bring the server out at another one.
_LOOPBACK_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:[0-9]+)?", re.IGNORECASE)


class _Site:
    """The viewer's state, and its threads: a long table then holds up no picture."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.open_store = partial(Store.open, out, confined=True)
        self.token = secrets.token_urlsafe(_TOKEN_BYTES)
        self.library = ChainCache(self.open_store)
        self.library_thread, self.other_threads = ThreadPoolExecutor(1), ThreadPoolExecutor(2)

    def page(self) -> bytes:
        location = self.open_store().location
        return page.render_page(
            "live.html",
            (*page.EXPLORER_SCRIPTS, "live.js"),
            {"tileSide": TILE_SIDE, "sweep": location},
            {},
            title=page.folder_name(location),
            facts=[],
        )

    def overview(self) -> dict[str, object]:
        store = self.open_store()
        entries = describe(store.chains())
        html, means, tuning = overview(store, entries, entries, entries)
        return {"html": html + how_it_was_run(store), "means": means, "tuning": tuning}


class _Handler(web.RequestHandler):
    def initialize(self, site: _Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Send no ETag: nothing is cached, so no tile need be hashed."""

    def prepare(self) -> None:
        if not is_loopback_host(self.request.headers.get("Host", "")):
            self._send(403, _TEXT, "The viewer answers only as localhost or 127.0.0.1.")
        elif not is_token(self.get_query_argument("token", ""), self.site.token):
            self._send(403, _HTML, page.render("refused.html"))

    async def get(self, path: str) -> None:
        try:
            if path == "download":
                await self._download()
                return
            threads, kind, work = self._route(path)
            answer = await asyncio.get_running_loop().run_in_executor(threads, work)
        except NotFoundError as error:
            self._send(404, _TEXT, str(error))
        except (InputError, OSError) as error:  # the store is damaged, or gone
            self._send(500, _TEXT, one_line(error, 500))
        else:
            if isinstance(answer, TileAnswer):
                self.set_header("Share-Read", str(answer.share_read))
                answer = answer.levels
            self._send(200, kind, page.as_json(answer) if kind == _JSON else answer)

    async def _download(self) -> None:
        """Send a picture as a file, which is written to a temporary folder outside the sweep."""
        chain, part, text = (self.get_query_argument(n, "") for n in ("chain", "variable", "lam"))
        try:
            lam = float(text)
        except ValueError:
            raise NotFoundError("This does not name a picture.") from None
        with tempfile.TemporaryDirectory(prefix="tvsweep-") as folder:
            path = await asyncio.get_running_loop().run_in_executor(
                self.site.other_threads,
                lambda: write_download(self.site.open_store(), chain, part, lam, Path(folder)),
            )
            self.set_header("Content-Type", _BYTES)
            self.set_header("Content-Length", path.stat().st_size)
            name = quote(path.name)
            self.set_header("Content-Disposition", f"attachment; filename*=UTF-8''{name}")
            with path.open("rb") as file, suppress(iostream.StreamClosedError):
                while data := file.read(_SENT_BYTES):
                    self.write(data)
                    await self.flush()

    def _route(self, path: str) -> tuple[ThreadPoolExecutor, str, Callable[[], Any]]:
        site = self.site
        match path:
            case "":
                return site.other_threads, _HTML, site.page
            case "catalogue":
                return site.other_threads, _JSON, lambda: catalogue(site.open_store())
            case "run":
                return site.other_threads, _JSON, lambda: run_state(site.open_store())
            case "overview":
                return site.other_threads, _JSON, site.overview
            case "chain":
                name = self.get_query_argument("chain", "")
                return site.library_thread, _JSON, partial(site.library.record, name)
            case "tile":
                work = partial(site.library.tile, self._tile_request())
                return site.library_thread, _BYTES, work
        raise NotFoundError("There is no such page.")

    def _tile_request(self) -> TileRequest:
        given = {name: self.get_query_argument(name) for name in self.request.query_arguments}
        try:
            return TileRequest(
                given["chain"],
                given["variable"],
                float(given.get("lam", 0)),
                Tile(*(int(given[name]) for name in _TILE_NUMBERS)),  # type: ignore[arg-type]
                {axis: int(given.get(axis, 0)) for axis in "zyx"},
                int(given["channel"]) if "channel" in given else None,
            )
        except (KeyError, ValueError):
            raise NotFoundError("This does not name a tile.") from None

    def _send(self, status: int, kind: str, body: str | bytes) -> None:
        self.set_status(status)
        self.set_header("Content-Type", kind)
        self.finish(body.encode(errors="replace") if isinstance(body, str) else body)


@contextmanager
def serving(out: str | os.PathLike[str], port: int | None = None) -> Iterator[str]:
    """Serve a sweep on loopback, from a thread. Yields the page's URL, which holds the token."""
    site = _Site(out)
    site.open_store()  # refuses what is not a sweep
    sockets = _listen(port)
    routes = [(r"/(.*)", _Handler, {"site": site})]
    application = web.Application(routes, log_function=lambda _: None)  # type: ignore[arg-type]
    stop: Future[None] = Future()

    async def serve() -> None:
        server = httpserver.HTTPServer(application, max_body_size=_LONGEST_BODY)
        server.add_sockets(sockets)
        await asyncio.wrap_future(stop)
        server.stop()
        await server.close_all_connections()

    thread = threading.Thread(target=asyncio.run, args=(serve(),), name="tvsweep-view", daemon=True)
    url = f"http://{_ADDRESS}:{sockets[0].getsockname()[1]}/?token={site.token}"
    thread.start()
    try:
        yield url
    finally:
        stop.set_result(None)
        thread.join()
        for threads in (site.library_thread, site.other_threads):
            threads.shutdown(wait=False, cancel_futures=True)


def _listen(port: int | None) -> list[socket.socket]:
    """Bind a port: by default the usual one, so that bookmarks last, or any if that is taken."""
    try:
        return netutil.bind_sockets(USUAL_PORT if port is None else port, _ADDRESS)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return netutil.bind_sockets(0, _ADDRESS)
        raise InputError(
            f"Cannot listen at port {port or USUAL_PORT}: {error.strerror}. Choose another --port."
        ) from None


def is_loopback_host(host: str) -> bool:
    """Whether a Host header names loopback. A web page can rebind a name, but not hide it."""
    return _LOOPBACK_HOST.fullmatch(host) is not None


def is_token(offered: str, token: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), token.encode())
