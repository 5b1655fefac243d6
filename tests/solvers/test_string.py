"""The string method: an upper bound on the minimum action, and equal to it under detailed balance."""

import math

import pytest
import torch
from marks import slow_except
from scipy import integrate

import torchmam
from problems.references import SMALL, tensor
from torchmam import models
from torchmam._problem.problem import Problem
from torchmam._routes.orbits import solve_strings


def bent_well(rotation=0.0):
    """`b = -grad U + rotation J grad U` for `U = (x^2 - 1)^2 / 4 + (y + (x^2 - 1) / 2)^2`."""

    def drift(point):
        x, y = point.unbind(-1)
        uy = 2 * y + x * x - 1
        ux = x * (x * x - 1 + uy)
        return -ux - rotation * uy, -uy + rotation * ux

    return torchmam.Diffusion(drift)


@pytest.mark.parametrize(
    "name",
    slow_except(["maier-stein-10", "toy-0.5-up", "two-site-0.03-up", "two-boxes-up"], "maier-stein-10"),
)
def test_the_minimum_action_lies_below_the_orbit_out_of_equilibrium(name):
    model, start, end, *_ = SMALL[name]
    orbit = torchmam.string_method(model, start, end)
    least = torchmam.minimize_action(model, torch.stack([start, end]), torch.stack([end, start]))
    assert (least.action <= orbit.action + orbit.error_estimate + least.error_estimate).all()
    assert least.action[0] < 0.995 * orbit.action[0]


def test_a_gradient_system_gives_its_barrier_and_its_momentum():
    forward, backward = torchmam.string_method(bent_well(), [-1, 0], [1, 0])
    least = torchmam.minimize_action(bent_well(), [-1, 0], [1, 0])
    assert [r.action.item() for r in (forward, backward, least)] == pytest.approx([0.5] * 3, rel=2e-5)
    assert forward.saddle.tolist() == pytest.approx([0, 0.5])
    assert forward.unstable_directions == 1
    torch.testing.assert_close(backward.path, forward.path.flip(0))
    uphill = -2 * bent_well().drift(forward.path) * (forward.path[:, :1] < 0)
    torch.testing.assert_close(forward.momentum, uphill, atol=5e-3, rtol=0)
    assert (forward.time.diff() > 0).all()
    assert (forward.cumulative_action[forward.path[:, 0] >= 0] == forward.action).all()


@pytest.mark.slow
def test_a_transverse_drift_costs_a_known_factor_and_the_error_bar_holds():
    rotation = 0.5
    # Against the flow theta = -2 b, so the action is 2 ∫|b|^2 dt = 2 (1 + rotation^2) ΔU.
    for result in torchmam.string_method(bent_well(rotation), [-1, 0], [1, 0]):
        assert abs(result.action - 0.5 * (1 + rotation**2)) <= result.error_estimate <= 1e-4 * result.action


def test_an_orbit_passes_through_a_third_minimum():
    model, start, end, action, _ = SMALL["muller-brown"]
    assert torchmam.string_method(model, start, end)[0].action.item() == pytest.approx(action, rel=1e-5)


def test_a_gradient_field_nucleates_and_gives_its_free_energy_barriers():
    model = models.GinzburgLandau(diffusivity=0.01, kappa=0.0, h=0.1, points=16)
    low, high = torchmam.stable_states(model, saddles=False).values()
    orbit = torchmam.string_method(model, low, high)
    u = torch.stack([low, high, orbit[0].saddle])
    energy = (0.005 * (16 * (u - u.roll(1, -1))) ** 2 + (1 - u * u) ** 2 / 4 - 0.1 * u).mean(-1)
    torch.testing.assert_close(orbit.action, energy[2] - energy[:2], rtol=1e-5, atol=0)
    assert orbit[0].unstable_directions == 1
    assert u[2].max() - u[2].min() > 1


def test_jumps_give_the_integral_of_the_ratio_of_rates():
    def slope(x):
        return math.log((2.9 * x + x**3) / (0.8 + 3.1 * x * x))

    found = torchmam.string_method(models.Schlogl(sites=1), 0.501, 1.6).action.tolist()
    assert found == pytest.approx([integrate.quad(slope, x, 1)[0] for x in (0.5, 1.6)], rel=1e-5)


def test_an_orbit_may_end_in_extinction():
    def h(x, p):
        return (2 * x * (1 - x) * p.expm1() + x * (-p).expm1()).sum(-1)

    found = torchmam.string_method(torchmam.Hamiltonian(h, positive=True), 0.5, 0.0).action.tolist()
    assert found == pytest.approx([math.log(2) - 0.5, 0], rel=1e-5)


def test_units_do_not_matter():
    units = tensor([1e4, 1e-3])
    scaled = torchmam.Diffusion(lambda x: 1e3 * units * bent_well(0.2)._velocity(x / units, {}), units)
    found = torchmam.string_method(scaled, [-1e4, 0], [1e4, 0]).action.tolist()
    assert found == pytest.approx([520, 520], rel=1e-4)


def test_degenerate_noise_cannot_retrace_the_orbit():
    forward, _ = torchmam.string_method(*SMALL["kramers-3"][:3])
    assert forward.action == math.inf
    assert "impossible" in forward.message


def test_batches_warm_starts_and_files_agree_with_a_single_solve(tmp_path):
    family = [models.GinzburgLandauTwoSite(h=h) for h in (0.0, 0.05)]
    problems = [Problem(model, *model._known_states().values()) for model in family]
    cold, seen = solve_strings(problems), []
    warm = torchmam.string_method(
        family[1], problems[1].start, problems[1].end, initial=cold[0][0], callback=seen.append
    )
    assert warm.action.tolist() == pytest.approx([result.action.item() for result in cold[1]], rel=1e-4)
    assert seen[-1].action == (warm[0].action.item(),)
    torch.testing.assert_close(seen[-1].paths()[0], warm[0].path)
    torchmam.save(warm, tmp_path / "orbit.npz")
    torch.testing.assert_close(torchmam.load(tmp_path / "orbit.npz").action, warm.action)


@pytest.mark.parametrize(
    ("end", "options", "message"),
    [
        ([0.5, 0.3], {}, "end is not a fixed point"),
        ([-1, 0], {}, "same state"),
        ([1, 0, 0], {}, "2 variables"),
        ([1, 0], {"tolerance": 1e-9}, "tolerance"),
        ([1, 0], {"initial": [1, 2, 3]}, "initial"),
    ],
)
def test_bad_questions_are_refused(end, options, message):
    with pytest.raises(torchmam.InputError, match=message):
        torchmam.string_method(models.MaierStein(), [-1, 0], end, **options)


def test_basins_that_no_saddle_parts_are_reported():
    apart = torchmam.Diffusion(lambda x: torch.where(x > 0.1, 1 - x, -1 - x))
    with pytest.raises(torchmam.ConvergenceError, match="found no orbit") as caught:
        torchmam.string_method(apart, -1, 1)
    assert caught.value.result.action.isnan().all()
