"""What a task is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchmam._analysis.diagrams.results import Rows
from torchmam._analysis.states import Attractor
from torchmam._api.journal import journal
from torchmam._app import terminal
from torchmam._app.board import Board
from torchmam._app.config_errors import no_model
from torchmam._app.folder import Folder
from torchmam._app.settings import Settings, build, user_path
from torchmam._dynamics.contract import as_model
from torchmam._problem.result import Result
from torchmam._routes.methods.base import Solver
from torchmam._storage.files import read_json, write_json
from torchmam.models._base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pair = tuple[str, str]

_IN_PROGRESS = ("checkpoint.npz", "checkpoint.solves", "checkpoint.json")


@dataclass(kw_only=True)
class Report:
    """What a task found, in each of the forms that a run writes."""

    states: Mapping[str, Attractor] = field(default_factory=dict)
    transitions: Mapping[Pair, Result] = field(default_factory=dict)
    paths: Mapping[Pair, Result] = field(default_factory=dict)  # others, which the outcome holds
    outcome: Any = None  # the library's result
    summary: dict[str, Any] = field(default_factory=dict)  # for result.json
    tables: dict[str, Rows] = field(default_factory=dict)  # CSV files, by name
    figures: dict[str, Callable[[], Figure]] = field(default_factory=dict)
    text: list[str] = field(default_factory=list)  # paragraphs for the terminal
    warnings: list[str] = field(default_factory=list)  # for the error stream
    failure: str = ""  # why the run counts as not converged


class Job:
    """One run: its settings, the objects built from them, and the places for its progress."""

    def __init__(self, settings: Settings, directory: Path, device: torch.device, *, alone: bool) -> None:
        self.settings, self.directory, self.device = settings, directory, device
        self.board = Board(directory, settings.question, enabled=settings.tensorboard)
        self.line = terminal.ProgressLine(redraw=alone)
        self.folder = Folder(directory)
        self.solver: Solver | None = build("solver", settings.solver) if settings.solver else None
        self.reached = Report()  # what is stored if time runs out

    @cached_property
    def model(self) -> Model:
        if not self.settings.model:
            raise no_model()
        config = dict(self.settings.model)
        if config.get("file") is not None:
            config["file"] = str(user_path(config["file"]))
        return as_model(build("model", config))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every analysis takes."""
        given = {"states": self.settings.guesses, "tolerance": self.settings.tolerance}
        return given | {"solver": self.solver, "device": self.device}

    def checkpoint(self) -> Path:
        """The file that keeps work in progress. An old one stays if asked for, or left by this command."""
        return self._in_progress[0]

    def journal(self) -> AbstractContextManager[None]:
        """For a task whose library function has no checkpoint of its own."""
        self._in_progress[1].mkdir(exist_ok=True)
        return journal(self._in_progress[1])

    @cached_property
    def _in_progress(self) -> tuple[Path, Path]:
        file, folder, note = (self.directory / name for name in _IN_PROGRESS)
        if not (self.settings.resume or (note.exists() and self.settings.asked(read_json(note)))):
            self.drop_checkpoint()
        if kept := next((place for place in (file, folder) if place.exists()), None):
            self.line.clear()
            terminal.say(f"resuming from {kept}")
        write_json(note, {"settings": self.settings.question})
        return file, folder

    def drop_checkpoint(self) -> None:
        file, folder, note = (self.directory / name for name in _IN_PROGRESS)
        with suppress(OSError):  # a reader may hold it, and the result is stored already
            for path in (file, note, *folder.glob("[0-9]*.npz")):
                path.unlink(missing_ok=True)
            folder.rmdir()
