"""The verb `explore`."""

import contextlib
import html
import importlib.util
import os
import sys
import tempfile
import webbrowser
from collections.abc import Mapping
from pathlib import Path

from ecojax.core.errors import InputError, require_count
from ecojax.core.problem import Problem
from ecojax.exploration.origin import Origin

_FORWARD = '<!doctype html><meta http-equiv="refresh" content="0; url={0}"><a href="{0}">Open the page</a>'
_ON_GIVEN_PORTS: dict[int, "LivePage"] = {}


class LivePage:
    """What `explore` returns. A notebook shows it; a script calls `wait`."""

    def __init__(
        self, target: Problem | str | os.PathLike[str], changes: Mapping[str, object], average: bool | float, port: int
    ) -> None:
        if importlib.util.find_spec("bokeh") is None:
            raise InputError('explore needs Bokeh. In your clone of ecojax, run: pip install ".[explore]"')
        from ecojax.exploration.server import Server

        port = require_count("port", port, 0, 65535)
        # A notebook's cell is run again and again.
        if earlier := _ON_GIVEN_PORTS.pop(port, None):
            earlier.close()
        self._server = Server(Origin(target, changes), average, port)
        if port:
            _ON_GIVEN_PORTS[port] = self

    @property
    def url(self) -> str:
        """Its address, which only this computer can open."""
        return self._server.url

    def wait(self, *, browser: bool = True) -> None:
        """Open it in the browser, and serve it until Ctrl-C is pressed."""
        print(f"Serving {self.url}\nPress Ctrl-C to stop.", file=sys.stderr, flush=True)
        with contextlib.suppress(KeyboardInterrupt), tempfile.TemporaryDirectory() as private:
            if browser:
                # Other users can read a browser's command line, so the address goes by a file that they cannot.
                forward = Path(private, "ecojax.html")
                forward.write_text(_FORWARD.format(html.escape(self.url)), encoding="utf-8")
                webbrowser.open(forward.as_uri())
            # Windows delivers Ctrl-C only between waits.
            while not self._server.stopping.wait(0.5):
                pass
        self.close()

    def close(self) -> None:
        """Stop serving it."""
        self._server.close()

    def __repr__(self) -> str:
        return f"A live page at {self.url}"

    def _repr_html_(self) -> str:
        return f'<iframe src="{html.escape(self.url)}" style="width: 100%; height: 720px; border: 0"></iframe>'


def explore(problem: Problem | str | os.PathLike[str], *, average: bool | float = False, port: int = 0) -> LivePage:
    """A page with a slider for each number, on which the optimum follows. It needs the extra `explore`.

    Args:
        problem: or a scenario's name; or a model file's path, and the page then reloads when that is saved.
        average: for R0, as in `equilibria`.
        port: by default, any that is free. A page that this program serves there already is closed.
    """
    return LivePage(problem, {}, average, port)
