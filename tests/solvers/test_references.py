"""The default solver on every problem whose action is known."""

import pytest
import torch
from marks import slow_except

import torchmam
from problems.random_drifts import problem as random_problem
from problems.references import FIELDS, SMALL


def solved(case, **options):
    return torchmam.minimize_action(case.model, case.start, case.end, duration=case.duration, **options)


@pytest.mark.parametrize(
    "name",
    slow_except(
        SMALL | FIELDS,
        "maier-stein-10",
        "linear-spiral",
        "ornstein-uhlenbeck",
        "two-site-T10-up",
        "muller-brown",
        "kramers-1",
        "schlogl-4-up",
        "schlogl-4-down",
        "ginzburg-landau-up",
    ),
)
def test_the_default_solver_finds_the_reference_action(name):
    case = (SMALL | FIELDS)[name]
    result = solved(case)
    assert result.action.item() == pytest.approx(case.action, rel=2e-5)
    assert result.error_estimate <= 1e-5 * result.action
    assert result.cumulative_action[-1] == result.action
    assert (result.time.diff() > 0).all()
    if name == "schlogl-4-up":
        assert [result.saddle.min(), result.saddle.max()] == pytest.approx([0.5138, 1.3724], abs=3e-3)
    if name.startswith("schlogl") and name.endswith("down"):
        assert result.unstable_directions == (3 if name in ("schlogl-8-down", "schlogl-12-down") else 1)
    if case.duration is None and not name.startswith("linear"):
        assert case.model.drift(result.saddle).abs().max() < 1e-8


@pytest.mark.parametrize("seed", slow_except(range(12), 0, 3))
def test_the_error_estimate_holds_on_random_problems(seed):
    model, start, end, exact = random_problem(seed)
    result = torchmam.minimize_action(model, start, end)
    assert abs(result.action - exact) <= result.error_estimate <= 1e-5 * result.action


@pytest.mark.parametrize("seed", [0, 3])
def test_the_tolerance_drives_the_error(seed):
    model, start, end, exact = random_problem(seed)
    results = {tol: torchmam.minimize_action(model, start, end, tolerance=tol) for tol in (1e-2, 1e-5, 1e-8)}
    for tolerance, result in results.items():
        assert abs(result.action - exact) <= tolerance * exact
        assert result.error_estimate <= tolerance * result.action
    assert len(results[1e-2].path) < len(results[1e-8].path)


def test_the_tolerance_drives_the_error_at_a_fixed_duration():
    case = SMALL["ornstein-uhlenbeck-long"]
    assert solved(case, tolerance=1e-9).action.item() == pytest.approx(case.action, rel=1e-9)


@pytest.mark.parametrize("name", ["maier-stein-10", "two-boxes-up", "two-site-T10-up", "kramers-3"])
@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_units_and_axes_change_the_action_only_as_theory_says(name, seed):
    case, generator = SMALL[name], torch.Generator().manual_seed(seed)
    time, noise, stretch = (10.0 ** (8 * torch.randint(2, (3,), generator=generator) - 4)).double()
    rotation = torch.linalg.qr(torch.randn(2, 2, generator=generator, dtype=torch.float64))[0]
    forward = torch.tensor([[stretch], [1.0]]).roll(seed, 0) * rotation
    back = torch.linalg.inv(forward)

    def hamiltonian(x, theta):
        return case.model.hamiltonian(x @ back.T, noise * theta @ forward) * time / noise

    start, end = (forward @ torch.as_tensor(x, dtype=torch.float64) for x in (case.start, case.end))
    duration = case.duration and case.duration / time.item()
    result = torchmam.minimize_action(torchmam.Hamiltonian(hamiltonian), start, end, duration=duration)
    assert (result.action * noise).item() == pytest.approx(case.action, rel=2e-5)
