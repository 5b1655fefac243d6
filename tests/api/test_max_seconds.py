"""`max_seconds`, on a clock that ticks each time that it is read, so that nothing depends on the machine."""

import inspect
import itertools
import math
from types import SimpleNamespace

import pytest

import torchmam
from problems.kinds import KINDS
from torchmam import Diffusion, _deadline, minimize_action, models
from torchmam._analysis.landscapes import domain, maps

ENDS = [-1, 0], [1, 0]


@pytest.fixture
def ticks(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(_deadline, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    return lambda: next(clock)


def length_of(ticks, work):
    began = ticks()
    work()
    return ticks() - began


def test_every_function_that_solves_takes_it():
    functions = {name: f for name in torchmam.__all__ if inspect.isfunction(f := getattr(torchmam, name))}
    lacking = {name for name, f in functions.items() if "max_seconds" not in inspect.signature(f).parameters}
    assert lacking == {"load", "save"}


@pytest.mark.parametrize("share", [0.001, 0.3, 0.8, 0.95])
@pytest.mark.parametrize("through", ["checkpoint", "initial"])
def test_a_solve_that_is_cut_off_anywhere_resumes_to_the_right_answer(ticks, share, through, tmp_path):
    whole = length_of(ticks, lambda: minimize_action(models.MaierStein(beta=10.0), *ENDS))
    model, file = models.MaierStein(beta=10.0), tmp_path / "live.npz"
    began = ticks()
    partial = minimize_action(model, *ENDS, max_seconds=share * whole, checkpoint=file)
    assert ticks() - began < (share + 0.1) * whole + 5
    assert (partial.converged, partial.error_estimate) == (False, math.inf)
    assert "ran out of time" in partial.message
    assert partial.path.isfinite().all()
    assert share < 0.9 or partial.action.item() == pytest.approx(0.3400414, rel=1e-2)
    result = minimize_action(model, *ENDS, **{through: file if through == "checkpoint" else partial})
    assert result.action.item() == pytest.approx(0.3400414, rel=1e-6)
    assert "two routes tie" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cycle", "forcing", "event", "duration", "angle", "sphere", "jumps", "field"]
)
def test_every_kind_of_solve_can_be_cut_off_and_resumed(ticks, name, tmp_path):
    kind = KINDS[name]
    ends = kind.ends(kind.model())

    def solve(**options):
        return minimize_action(kind.model(), *ends, duration=kind.duration, **options)

    whole = length_of(ticks, solve)
    for share in (0.05, 0.9):
        partial = solve(max_seconds=share * whole, checkpoint=tmp_path / "live.npz")
        assert not partial.converged
        assert solve(initial=partial).action.item() == pytest.approx(kind.actions()[0], rel=2e-5)
    result = solve(checkpoint=tmp_path / "live.npz")
    assert result.action.item() == pytest.approx(kind.actions()[0], rel=2e-5)


def test_a_finished_member_of_a_batch_keeps_its_result(ticks):
    results = minimize_action(models.MaierStein(), [-1, 0], [[-1, 0], [1, 0]], max_seconds=40)
    assert results.converged.tolist() == [True, False]


@pytest.mark.parametrize("share", [0.2, 0.97])
@pytest.mark.parametrize("name", ["points", pytest.param("event", marks=pytest.mark.slow)])
def test_a_rate_resumes_from_its_path(ticks, name, share):
    kind = KINDS[name]

    def rate(**options):
        return torchmam.transition_rate(kind.model(), *kind.ends(None), **options)

    partial = rate(max_seconds=share * length_of(ticks, rate))
    assert not partial.converged
    assert "ran out of time" in partial.message
    assert rate(path=partial.path).prefactor.item() == pytest.approx(kind.rate(), rel=1e-3)


@pytest.mark.slow
def test_a_tail_keeps_the_levels_that_it_has_reached(ticks):
    def tail(**options):
        model = Diffusion(lambda x: -x)
        return torchmam.event_tail(model, [0], lambda x: x[:, 0], [1, 2, 3, 4], prefactors=False, **options)

    partial = tail(max_seconds=0.4 * length_of(ticks, tail))
    assert (partial.converged, partial.action[0].item()) == (False, pytest.approx(1, rel=1e-5))


def test_a_string_and_a_landscape_at_points_say_that_time_ran_out(ticks):
    forward, _ = torchmam.string_method(models.MaierStein(), *ENDS, max_seconds=20)
    assert "ran out of time" in forward.message
    with pytest.raises(torchmam.ConvergenceError, match="ran out of time"):
        torchmam.quasipotential_at(models.MaierStein(), [[-0.5, 0]], max_seconds=2)


@pytest.mark.parametrize("limit", [0, -1, "soon", math.nan])
def test_a_limit_must_be_a_positive_number(limit):
    with pytest.raises(torchmam.InputError, match="max_seconds"):
        minimize_action(models.MaierStein(), *ENDS, max_seconds=limit)


def expire(monkeypatch):
    monkeypatch.setattr(_deadline, "time", SimpleNamespace(monotonic=lambda: 1e18))


@pytest.mark.slow
def test_a_map_comes_from_the_meshes_so_far(monkeypatch):
    kind, join = KINDS["points"], maps._join
    monkeypatch.setattr(maps, "_join", lambda *given: expire(monkeypatch) or join(*given))
    rough = torchmam.quasipotential(kind.model(), states=kind.guesses(), tolerance=1e-7, max_seconds=1e9)
    assert (rough.converged, "ran out of time" in rough.warnings[0]) == (False, True)
    assert rough.barriers.max().item() == pytest.approx(kind.actions()[0], rel=1e-2)


def test_a_passage_time_comes_from_the_meshes_so_far(monkeypatch):
    kind, chain = KINDS["multiplicative"], domain.Domain._chain

    def expiring(self, box, cells):
        if isinstance(cells, int) and cells == domain._CELLS[1][2]:
            expire(monkeypatch)
        return chain(self, box, cells)

    monkeypatch.setattr(domain.Domain, "_chain", expiring)
    rough = torchmam.first_passage(kind.model(), [-1], kind.event, 0.1, max_seconds=1e9)
    assert (rough.converged, "ran out of time" in rough.warnings[0]) == (False, True)
    assert rough.mean_time == pytest.approx(kind.passage_time(0.1), rel=0.1)


def test_simulations_keep_the_runs_as_far_as_they_got(ticks):
    model = KINDS["points"].model()
    runs = torchmam.simulate(model, [-1, 0], 10.0, size=10, runs=3, step=0.01, max_seconds=500)
    assert not runs.converged
    assert runs.states[:, :20].isfinite().all()
    assert runs.states[:, -1].isnan().all()
    times = torchmam.escape_times(model, [-1, 0], [1, 0], size=50, runs=3, step=0.01, max_seconds=500)
    assert (times.converged, times.escaped.any()) == (False, False)
    assert 0 < times.times.max() < 5


def test_exact_runs_that_would_never_arrive_are_cut_off(monkeypatch):
    model = KINDS["jumps"].model()
    found = torchmam.escape_times(
        model,
        [0.5],
        [1.6],
        size=1e5,
        runs=2,
        max_time=1e9,
        callback=lambda _: expire(monkeypatch),
        max_seconds=1e6,
    )
    assert (found.converged, found.escaped.any()) == (False, False)
