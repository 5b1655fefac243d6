"""A run's hold on its directory: a lock while it lasts, and a record of its files for the next to remove."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchmam._errors import InputError
from torchmam._storage.files import read_json, write_json
from torchmam._storage.runs import SUMMARY

_RECORD = Path(".hydra") / "files.json"
_EVENTS = "events.out.tfevents.*"
# The tables and figures of each task, for a directory from before runs kept a record.
_PATHS = ("transitions.csv", "paths")
_UNRECORDED = {
    "transitions": _PATHS,
    "sensitivities": (*_PATHS, "sensitivities.csv", "sensitivities"),
    "string": _PATHS,
    "scan": ("scan.csv", "scan"),
    "boundary": ("boundary.csv", "boundary", "paths"),
    "line": ("line.csv", "line"),
    "states": ("states.csv", "states"),
    "state_network": (*_PATHS, "state_network.csv", "state_network"),
    "quasipotential": ("quasipotential.csv", "quasipotential"),
    "simulate": ("trajectories.csv", "trajectories"),
    "escape": (*_PATHS, "escape_times.csv", "escape_times"),
}
_DRAWING_TIME = 60.0  # seconds around result.json within which such a run wrote its other files
_own_locks: set[Path] = set()  # a run claims its directory before Hydra writes there, and again after


@contextmanager
def claimed(directory: Path | None) -> Iterator[None]:
    """Keep other runs out. The lock is the operating system's, so it ends with a process that is killed."""
    with ExitStack() as held:
        try:
            if directory is not None and (lock := directory.resolve() / ".lock") not in _own_locks:
                held.enter_context(FileLock(lock, timeout=0))
                _own_locks.add(lock)
                held.callback(_own_locks.discard, lock)
        except Timeout:
            raise InputError(
                f"another run is using {directory}; wait for it, or choose another directory"
            ) from None
        except (OSError, NotImplementedError):  # some file systems of clusters have no locks
            pass
        yield


class Folder:
    """A file is an earlier run's only if that run recorded it, and nobody has changed it since."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._old_events = set(directory.glob(_EVENTS))
        self._written: set[str] = set()
        self._earlier: dict[str, str] = {}
        with suppress(InputError, OSError, LookupError, TypeError, ValueError):  # then nothing is removed
            recorded = (directory / _RECORD).exists()
            self._earlier = dict(read_json(directory / _RECORD)["files"]) if recorded else self._inferred()

    def wrote(self, names: Iterable[str]) -> None:
        self._written.update(names)

    def tidy(self) -> None:
        """Once this run has stored a result, remove what is left of the earlier one."""
        if not self._written:
            return
        self.wrote(path.name for path in self._directory.glob(_EVENTS) if path not in self._old_events)
        for path in self._directory.iterdir():
            if path.name in self._earlier and path.name not in self._written:
                with suppress(OSError):
                    if _digest(path) == self._earlier[path.name]:
                        path.unlink()
        with suppress(InputError, OSError):
            files = {name: _digest(self._directory / name) for name in sorted(self._written)}
            write_json(self._directory / _RECORD, {"files": files})

    def _inferred(self) -> dict[str, str]:
        summary = read_json(self._directory / SUMMARY)
        names = [entry["file"] for entry in summary.get("transitions", ())] + [summary.get("outcome")]
        for stem in _UNRECORDED.get(summary["task"], ()):
            names += [stem, *(f"{stem}.{suffix}" for suffix in ("png", "pdf", "svg"))]
        stored = (self._directory / SUMMARY).stat().st_mtime
        paths = (path for path in self._directory.iterdir() if path.name in names and path.suffix)
        return {
            path.name: _digest(path) for path in paths if abs(path.stat().st_mtime - stored) < _DRAWING_TIME
        }


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
