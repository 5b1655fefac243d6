"""Callbacks that show the library's progress on the terminal and in TensorBoard."""

from __future__ import annotations

import time
from collections.abc import Sequence

from torchmam._analysis.diagrams.results import Sample
from torchmam._api.public import in_words
from torchmam._app.board import render
from torchmam._app.job import Job, Pair
from torchmam._problem.problem import Progress
from torchmam._storage.runs import transition_stem
from torchmam.plots._paths import sketch

_FIRST_PICTURE = 3.0  # seconds; a shorter solve has only its final figure
_PICTURE_INTERVAL = 5.0
_PICTURE_SHARE = 0.05  # of the run time, at most
_MOST_SHOWN = 4


class SolveMonitor:
    """For the solvers. `spent` is the time that went to pictures, which is not theirs."""

    def __init__(self, job: Job, pairs: Sequence[Pair]) -> None:
        self._job, self._labels = job, [f"{start} → {end}" for start, end in pairs]
        self._tags = [transition_stem(*pair) for pair in pairs]
        self.step, self.spent = -1, 0.0
        job.board.start()
        self._due = time.monotonic() + _FIRST_PICTURE

    def __call__(self, progress: Progress) -> None:
        self.step = max(self.step + 1, progress.step)  # TensorBoard draws a step that goes back as a loop
        for name in ("action", "residual", "max_hamiltonian", "step_size"):
            values = zip(self._tags, getattr(progress, name), strict=False)
            self._job.board.scalars({f"{name}/{tag}": value for tag, value in values}, self.step)
        self._job.line.show(*in_words(progress))
        if self._job.board.enabled and (began := time.monotonic()) >= self._due:
            figure = sketch(self._job.model, progress.paths()[:_MOST_SHOWN], self._labels)
            self._job.board.picture("paths/live", render(figure), self.step)
            cost = time.monotonic() - began
            self.spent += cost
            self._due = time.monotonic() + max(_PICTURE_INTERVAL, cost / _PICTURE_SHARE)


class SampleMonitor:
    """For the analyses. `rows` holds every point reported so far."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.rows: list[dict[str, object]] = []
        job.board.start()
        job.line.show("finding the states and the first paths")

    def __call__(self, sample: Sample) -> None:
        up, down = sample.action
        values = {f"parameter/{name}": value for name, value in sample.parameters.items()}
        values |= {"action/up": up, "action/down": down, "action/up_minus_down": up - down}
        self._job.board.scalars(values | {"progress/done": sample.done}, len(self.rows))
        self.rows.append({**sample.parameters, "up": up, "down": down, "status": sample.status})
        self._job.line.show(*in_words(sample))


class ShareMonitor:
    """For simulations, which report the share of their work that is done."""

    def __init__(self, job: Job) -> None:
        self._job, self._percent = job, -1

    def __call__(self, share: float) -> None:
        self._job.line.show(*in_words(share))
        if int(100 * share) > self._percent:
            self._percent = int(100 * share)
            self._job.board.scalars({"progress/share": share}, self._percent)
