"""The progress bar, for a terminal or a notebook."""

from __future__ import annotations

import importlib.util
import sys
import threading
from typing import Any

DELAY = 1.0  # seconds; shorter work shows no bar
_REDRAW = 0.25  # seconds
_OPEN_ENDED = "{desc} [{elapsed}{postfix}]"
_BOUNDED = "{desc} {percentage:3.0f}%|{bar:20}| [{elapsed}<{remaining}{postfix}]"


def is_watched() -> bool:
    """Whether output goes to a person, and not to a file or a pipe."""
    return _in_notebook() or all(hasattr(s, "isatty") and s.isatty() for s in (sys.stdout, sys.stderr))


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Bar:
    """A thread redraws it, so that its clock runs on through a long step. It leaves nothing behind."""

    def __init__(self, title: str) -> None:
        self._title, self._text = title, ""
        self._share: float | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)
        self._thread.start()

    def show(self, text: str, share: float | None = None) -> None:
        """`share` is the part of the work that is done, if that is known."""
        self._text, self._share = text, share

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _draw(self) -> None:
        if self._closed.wait(DELAY):
            return
        with _new_bar(desc=self._title, total=1.0, leave=False, bar_format=_OPEN_ENDED) as bar:
            if bar.disable:  # by TQDM_DISABLE
                return
            bar.start_t -= DELAY
            while not self._closed.is_set():
                bar.n, bar.bar_format = self._share or 0.0, _OPEN_ENDED if self._share is None else _BOUNDED
                bar.set_postfix_str(self._text)
                self._closed.wait(_REDRAW)


def _new_bar(**options: Any) -> Any:
    # tqdm.auto would warn in a notebook that has no widgets, where text serves as well.
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm_notebook

        return tqdm_notebook(**options)
    from tqdm import tqdm

    return tqdm(
        file=sys.stdout if _in_notebook() else sys.stderr, dynamic_ncols=not _in_notebook(), **options
    )
