"""GDA alone on small models: reference values, orders, settings and failures."""

import math
from pathlib import Path

import pytest
import torch
from marks import slow_except

import torchmam
from problems.references import FIELDS, SMALL, tensor
from torchmam import GDA, minimize_action, models

ROWS = [name for name in SMALL if name.startswith(("toy", "maier-stein", "two-site-T10", "ornstein"))]
ROWS += ["linear", "predator-prey", "kramers-3", "muller-brown"]
ROWS += [f"schlogl-{gamma}-{way}" for gamma in (4, 12, 20) for way in ("up", "down")]
ROWS += ["ginzburg-landau-up", "ginzburg-landau-down"]
MAIER_STEIN = SMALL["maier-stein-10"]


@pytest.mark.parametrize(
    "name", slow_except(ROWS, "maier-stein-10", "toy-0.5-up", "two-site-T10-up", "schlogl-4-up")
)
def test_reference_actions_lie_within_the_error_estimate(name):
    case = (SMALL | FIELDS)[name]
    result = minimize_action(*case[:3], duration=case.duration, solver="gda")
    assert result.solver == "gda"
    assert abs(result.action.item() - case.action) <= result.error_estimate <= 1e-3 * case.action


def test_both_directions_run_as_one_batch():
    ends = torch.stack(MAIER_STEIN[1:3])
    results = minimize_action(MAIER_STEIN.model, ends, ends.flip(0), solver="gda")
    assert results.action.tolist() == pytest.approx([MAIER_STEIN.action] * 2, rel=1e-3)
    for result in results:
        assert result.saddle.tolist() == pytest.approx([0, 0], abs=1e-9)
        assert result.unstable_directions == 1
        assert result.cumulative_action[-1] == result.action
        assert (result.time.diff() > 0).all()
        (mirror,) = result.local_minima
        assert mirror.path[:, 1].sum() * result.path[:, 1].sum() < 0


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("plain", [{}, {"alpha": 0.5, "step": 0.5, "precondition": False}])
def test_finite_time_paths_converge_at_their_order(order, plain):
    start, end, duration = 0.3, 1.0, 2.0

    def error(cells):
        solver = GDA(order=order, points=cells + 1, refine=False, max_steps=300, **plain)
        result = minimize_action(
            models.OrnsteinUhlenbeck(),
            [start],
            [end],
            duration=duration,
            solver=solver,
            tolerance=1e-10,
            check=False,
        )
        t = result.time
        exact = (start * torch.sinh(duration - t) + end * torch.sinh(t)) / math.sinh(duration)
        return (result.path[:, 0] - exact).abs().max()

    assert torch.log2(error(100) / error(200)).item() == pytest.approx(order, abs=0.1)


def test_a_tighter_tolerance_is_met():
    result = minimize_action(*MAIER_STEIN[:3], solver="gda", tolerance=2e-5)
    assert (
        abs(result.action.item() - MAIER_STEIN.action) <= result.error_estimate <= 2e-5 * MAIER_STEIN.action
    )


@pytest.mark.parametrize(("time", "noise", "stretch"), [(1e4, 1, 1), (1, 1e-4, 1), (1e-4, 1e4, 1e4)])
def test_units_change_the_action_only_as_theory_says(time, noise, stretch):
    unit = tensor([1, stretch])
    model = torchmam.Hamiltonian(
        lambda x, p: time / noise * MAIER_STEIN.model.hamiltonian(x / unit, noise * p * unit)
    )
    result = minimize_action(model, [-1, 0], [1, 0], solver="gda")
    assert noise * result.action.item() == pytest.approx(MAIER_STEIN.action, rel=1e-3)


def test_a_symmetric_guess_is_left_but_straight_starts_say_that_they_test_nothing():
    line = torch.linspace(-1, 1, 50, dtype=torch.float64).unsqueeze(-1) * tensor([1, 0])
    result = minimize_action(*MAIER_STEIN[:3], solver="gda", initial=line)
    assert result.action.item() == pytest.approx(MAIER_STEIN.action, rel=1e-3)
    result = minimize_action(*MAIER_STEIN[:3], solver=GDA(starts="straight"))
    assert result.action.item() == pytest.approx(0.5, rel=1e-3)
    assert "did not test" in result.message


def test_the_action_has_a_gradient():
    zeta = tensor(2.0).requires_grad_()
    minimize_action(models.OrnsteinUhlenbeck(zeta=zeta), [0], [1.5], solver="gda").action.backward()
    assert zeta.grad.item() == pytest.approx(1.5**2, rel=2e-3)  # the action is zeta x^2


def test_extinction_ends_with_momentum():
    model = torchmam.ReactionNetwork.from_file(Path(__file__).parents[2] / "examples/files/sis.yaml")
    extinct, endemic = sorted(torchmam.stable_states(model).values(), key=lambda state: -state.max())
    result = minimize_action(model, endemic, extinct, solver="gda")
    assert abs(result.action.item() - (math.log(2) - 0.5)) <= 3 * result.error_estimate


def test_a_step_that_is_too_long_is_survived_by_backing_off():
    steep = torchmam.Hamiltonian(lambda x, p: (torch.expm1(p) + x * torch.expm1(-p)).sum(-1))
    result = minimize_action(steep, [1.0], [0.01], solver="gda")
    assert result.action.item() == pytest.approx(0.99 + 0.01 * math.log(0.01), rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "remedy"),
    [
        (GDA(max_steps=12), "raise max_steps"),
        (GDA(points=17), "raise points"),
        (GDA(alpha=50.0, step=50.0, precondition=False), "lower alpha or step"),
    ],
)
def test_a_failure_names_a_remedy_and_keeps_a_finite_path(solver, remedy):
    with pytest.raises(torchmam.ConvergenceError, match=remedy) as caught:
        minimize_action(*MAIER_STEIN[:3], solver=solver)
    assert not caught.value.result.converged
    assert caught.value.result.path.isfinite().all()


@pytest.mark.parametrize(
    "setting",
    [{"order": 3}, {"points": 2}, {"alpha": 0}, {"step": math.nan}, {"refine": False}, {"starts": "bent"}],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(torchmam.InputError, match=next(iter(setting))):
        GDA(**setting)
