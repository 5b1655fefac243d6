"""What a task is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchmam._analysis.diagrams.results import Rows
from torchmam._analysis.state_search import variable_count
from torchmam._analysis.states import Attractor, as_guesses
from torchmam._app import terminal
from torchmam._app.board import Board
from torchmam._app.config_errors import no_model
from torchmam._app.folder import Folder
from torchmam._app.settings import Settings, build, user_path
from torchmam._dynamics.contract import as_model
from torchmam._problem.inputs import pose
from torchmam._problem.result import Result
from torchmam._routes.methods.base import Solver
from torchmam._storage.checkpoint import problem_identity, read_checkpoint, write_checkpoint
from torchmam._storage.files import read_json, write_json
from torchmam.models._base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pair = tuple[str, str]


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
        file, note = self.directory / "checkpoint.npz", self.directory / "checkpoint.json"
        same = note.exists() and self.settings.asked(read_json(note))
        if not (same or self.settings.resume):
            file.unlink(missing_ok=True)
        if file.exists():
            self.line.clear()
            terminal.say(f"resuming from {file}")
        write_json(note, {"settings": self.settings.question})
        return file

    def earlier(self) -> Any:
        """What `keep` stored for this question, if anything."""
        file = self.checkpoint()
        return read_checkpoint(file, self._identity())["partial"] if file.exists() else None

    def keep(self, partial: Any) -> None:
        """For a task whose library function has no checkpoint of its own."""
        write_checkpoint(
            self.directory / "checkpoint.npz", {"identity": self._identity(), "partial": partial}
        )

    def _identity(self) -> list[Any]:
        settings, guesses = self.settings, as_guesses(self.model, self.settings.guesses)[1]
        probe = torch.ones(variable_count(self.model) if guesses is None else guesses.shape[-1]).double()
        asked = repr([settings.task, settings.guesses, settings.tolerance])
        return [asked, problem_identity(pose(self.model, 0.2 * probe, probe))]

    def drop_checkpoint(self) -> None:
        for name in ("checkpoint.npz", "checkpoint.json"):
            with suppress(OSError):  # a reader may hold it, and the result is stored already
                (self.directory / name).unlink()
