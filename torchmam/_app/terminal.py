"""Progress, tables and errors on the terminal. Only errors and warnings go to the error stream."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from torchmam._progress import Bar, is_watched

_LOG_INTERVAL = 5.0  # seconds between progress lines in a file


class ProgressLine:
    """A bar on a terminal, and a plain line now and then in a log."""

    def __init__(self, *, redraw: bool = True) -> None:
        self._redraw = redraw and is_watched()
        self._bar: Bar | None = None
        self._stop: threading.Event | None = None
        self._began = self._said = time.monotonic()
        self._due, self._text = 0.0, "searching for states and routes"

    def start(self) -> None:
        """Let the clock run, before there is anything to report."""
        if self._redraw and self._bar is None:
            self._bar = Bar("torchmam")
        elif not self._redraw and self._stop is None:
            self._stop = threading.Event()
            threading.Thread(target=self._repeat, args=(self._stop,), daemon=True).start()

    def show(self, text: str, share: float | None = None) -> None:
        self.start()
        self._text = text + ("" if share is None else f" ({share:.0%})")
        if self._bar is not None:
            self._bar.show(text, share)
        elif time.monotonic() >= self._due:
            self._log()

    def quietly(self, text: str) -> None:
        """Shown only if it lasts."""
        self._text, self._said = text, time.monotonic()
        self.start()
        if self._bar is not None:
            self._bar.show(text)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._stop is not None:
            self._stop.set()
        self._bar = self._stop = None

    def _repeat(self, stop: threading.Event) -> None:
        """One step of a large system can last longer than a reader of the log should wait."""
        while not stop.wait(_LOG_INTERVAL / 10):
            if time.monotonic() >= self._said + _LOG_INTERVAL:
                self._log()

    def _log(self) -> None:
        self._said = time.monotonic()
        self._due = self._said + _LOG_INTERVAL
        say(f"[{self._said - self._began:6.1f} s] {self._text}")


def say(text: str = "", *, end: str = "\n") -> None:
    _write(sys.stdout, text + end)


def fail(message: str) -> None:
    _write(sys.stderr, f"error: {' '.join(message.split())}\n")


def warn(message: str) -> None:
    _write(sys.stderr, f"warning: {' '.join(message.split())}\n")


def table(rows: Sequence[Mapping[str, Any]], *, most: int = 40) -> str:
    """Aligned columns under the keys of the rows. A long table loses its middle; the CSV has it all."""
    columns = list({name: None for row in rows for name in row})
    cells = [[_cell(row.get(name), name) for name in columns] for row in rows]
    if len(cells) > most:
        cells = [*cells[: most // 2], ["..."] * len(columns), *cells[-most // 2 :]]
    cells.insert(0, columns)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def _cell(value: Any, column: str) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, ".1e" if "error" in column else ".2f" if column == "seconds" else ".8g")
    return str(value)


def _write(stream: TextIO, text: str) -> None:
    """Neither an accent that the terminal lacks nor a closed pipe may cost a run its results."""
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "replace").decode(encoding))
        stream.flush()
    except BrokenPipeError:
        return
