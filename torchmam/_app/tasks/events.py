"""The tasks about a level that an observable may reach, and about one cycle."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from torchmam import plots
from torchmam._analysis.laws.tail import event_tail
from torchmam._analysis.states import Attractor, limit_cycle, stable_states, state_of
from torchmam._app.ends import choose_start
from torchmam._app.job import Job, Report
from torchmam._app.models import names_in
from torchmam._app.monitors import SolveMonitor
from torchmam._app.settings import required, user_path
from torchmam._app.tasks.landscape import column_names
from torchmam._app.tasks.paths import MOST_DRAWN
from torchmam._app.tasks.rates import noises_of
from torchmam._app.terminal import table
from torchmam._checks import as_tensor
from torchmam._display import brief, some
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._errors import InputError, StatesError
from torchmam.models._diffusion_file import Formulas
from torchmam.models._event import Event
from torchmam.models._formulas.parse import parse


def event(
    job: Job,
    observable: Any = None,
    level: Any = None,
    prefactors: Any = True,
    noise: Any = None,
    size: Any = None,
    tolerance: Any = 1e-3,
) -> Report:
    noises = noises_of(noise, size)
    levels = as_tensor(required(level, "task.level", "3"), "task.level").flatten()
    if not isinstance(prefactors, bool):
        raise InputError(f"task.prefactors must be true or false, not {prefactors!r}")
    states, start = choose_start(job, cycles=True)
    origin = states[start]
    function = observable_of(job, observable, origin)
    prefactors = prefactors and not isinstance(origin, LimitCycle)
    with job.journal():
        found = event_tail(
            job.model,
            origin,
            function,
            levels,
            duration=job.settings.duration,
            prefactors=prefactors,
            tolerance=tolerance,
            solver=job.solver,
            device=job.device,
            callback=SolveMonitor(job, [(start, "event")]),
        )
    rows = found.table()
    for own in noises if prefactors else ():
        for row, law in zip(rows, found.laws, strict=True):
            row[f"probability_at_{own:g}"] = law._log(levels.new_tensor(own)).exp().item()
    paths = {
        (start, f"level {row['level']:.7g}"): law.path
        for row, law in zip(rows, found.laws, strict=True)
        if law.path
    }
    doubts = {
        f"level {row['level']:.7g}: {text}"
        for row, law in zip(rows, found.laws, strict=True)
        if prefactors and law.converged
        for own in noises
        for text in law.doubts(own)
    }
    drawn = dict(list(paths.items())[:: -(-len(paths) // MOST_DRAWN)])
    marks = [Event(function, rows[-1]["level"]), *[origin] * isinstance(origin, LimitCycle)]
    report = Report(
        states={start: origin},
        transitions=paths,
        outcome=found,
        summary={"levels": rows},
        failure=found.message,
    )
    report.tables["events"], report.text = rows, [f"{start}: {brief(origin)}", table(rows)]
    report.warnings = [*sorted(doubts), *(f"{b}: {w}" for (_, b), r in paths.items() for w in r.warnings)]
    report.figures["paths"] = lambda: plots.paths(job.model, {b: r for (_, b), r in drawn.items()}, marks)
    if len(rows) > 1:
        report.figures["tail"] = lambda: plots.tail(found, noises or None)
    return report


def observable_of(
    job: Job, source: Any, start: Attractor, varied: Iterable[str] = ()
) -> Callable[..., Tensor]:
    """A function of the model's Python file, or a formula of its variables and of parameters not `varied`."""
    source, size = required(source, "task.observable", "x"), len(state_of(start))
    model, config = job.model, job.settings.model or {}
    named = str(config.get("_target_")).endswith("from_python") and str(source).isidentifier()
    if named and callable(function := names_in(user_path(config["file"])).get(source)):
        return function
    plain = model._names is not None and len(model._names) == size
    variables = list(model._names or ()) if plain else [f"x{index + 1}" for index in range(size)]
    numbers = {
        name: v for name, v in model.parameters.items() if not getattr(v, "ndim", 0) and name not in variables
    }
    try:
        node = parse(source, dict.fromkeys([*variables, *numbers]), "task.observable")
    except InputError as error:
        raise InputError(f"{error} (the variables are {some(variables)})") from None
    if node.names.isdisjoint(variables):
        raise InputError(f"task.observable must depend on a variable, such as {variables[0]}")
    if moving := sorted(node.names.intersection(varied).intersection(numbers)):
        raise InputError(
            f"task.observable cannot use {moving[0]}, which the scan varies; use --multirun and task=merge"
        )
    formulas = Formulas([node], (1,), variables, batch=True)

    def observable(x: Tensor) -> Tensor:
        return formulas(x, **numbers)

    observable.__name__ = str(source)  # by which figures name the event
    return observable


def cycle(job: Job) -> Report:
    start = job.settings.start
    if start is None or isinstance(start, str):
        cycles = stable_states(job.model, job.settings.guesses, saddles=False, device=job.device).cycles
        if not cycles or (start is not None and start not in cycles):
            raise StatesError(
                f"the cycles found are: {', '.join(cycles) or 'none'}; give a guess as start=[...]"
            )
        found = cycles[start or next(iter(cycles))]
    else:
        found = limit_cycle(job.model, start, device=job.device)
    names = column_names(job, found.path.shape[1], {"time"})
    rows = [
        {"time": t} | dict(zip(names, x, strict=True))
        for t, x in zip(found.time.tolist(), found.path.tolist(), strict=True)
    ]
    moduli = found.multipliers.abs()
    job.board.scalars({"cycle/period": found.period}, 0)
    return Report(
        states={"cycle": found},
        outcome=found,
        summary={"period": found.period, "multipliers": moduli},
        tables={"cycle": rows},
        text=[f"period: {found.period:.9g}\nmoduli of the Floquet multipliers: {brief(moduli)}"],
        figures={"cycle": lambda: plots.limit_cycle(job.model, found)},
    )
