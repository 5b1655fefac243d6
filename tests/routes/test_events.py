"""Events: their paths, their probabilities, and tails."""

import math

import pytest
import torch
from marks import slow_except
from scipy.interpolate import make_interp_spline

import torchmam
from problems.cycles import assert_solves, burgers, burgers_drift, burgers_field, hopf, steepness, two_modes
from problems.families import Known, gaussian_tail
from torchmam import Diffusion, Event, InputError, event_probability, event_tail, minimize_action

DECAY, WELL = Diffusion(lambda x: -x), Diffusion(lambda x: x - x**3)
VARIANCE = (1 - math.exp(-2)) / 2  # of DECAY, at time 1


def first(x):
    return x[:, 0]


def assert_law(law, action, prefactor, power=0.5):
    assert law.action == pytest.approx(action, rel=1e-6)
    assert abs(law.prefactor / prefactor - 1) < max(3 * law.error_estimate, 4e-6) < 3e-4
    assert law.power == power


def test_the_reference_probability():
    event = Event(lambda z: z[:, 0] + 2 * z[:, 1], 3)
    law = event_probability(two_modes(), [0, 0], event, duration=1.0)
    assert_law(law, 4.610382, 0.128861)
    assert 3 <= event.observable(law.path.path[-1:]) < 3 + 1e-9


@pytest.mark.parametrize("seed", slow_except(range(5), 0, 1))
def test_gaussian_tails(seed):
    case = gaussian_tail(seed)
    assert_law(event_probability(*case[:3], duration=case.duration), case.action, case.prefactor)


def test_a_curved_observable_adds_its_mirror_path_and_its_curvature():
    """The chance that x^2 + y^2 / 2 is large: two paths, each with the factor (1 - 1/2)^(-1/2) from y."""
    law = event_probability(DECAY, [0, 0], Event(lambda z: z[:, 0] ** 2 + z[:, 1] ** 2 / 2, 4), duration=1.0)
    assert_law(law, 2 / VARIANCE, math.sqrt(VARIANCE / math.pi))
    assert law.routes == 2


def test_a_family_of_best_paths_has_an_action_and_no_law():
    law = event_probability(DECAY, [0, 0], Event(lambda z: z.square().sum(-1), 4), duration=1.0, check=False)
    assert law.action == pytest.approx(2 / VARIANCE, rel=1e-5)
    assert not law.converged
    assert "flat" in law.message


def test_at_any_time_the_law_is_that_of_the_stationary_density_and_its_flux():
    event, share = Event(first, -0.5), math.sqrt(2 / math.pi) / 0.75
    assert_law(event_probability(WELL, [-1], event), 0.28125, share)
    assert_law(torchmam.transition_rate(WELL, [-1], event), 0.28125, share * 0.75 * 0.375, -0.5)


def test_counts_have_the_tail_of_poissons_distribution():
    model = torchmam.ReactionNetwork(["-> X; 1", "X -> ; 1"])
    assert_law(event_probability(model, [1], Event(first, 2)), 2 * math.log(2) - 1, 1 / math.sqrt(math.pi))


def test_a_set_beyond_a_barrier_costs_the_barrier():
    result = minimize_action(WELL, [-1], Event(first, 0.5))
    assert [result.action, result.path[-1, 0], result.saddle[0]] == pytest.approx([0.5, 0.5, 0], abs=1e-6)
    with pytest.raises(InputError, match="crosses a barrier"):
        event_probability(WELL, [-1], Event(first, 0.5))


def test_a_cycle_and_a_ramp_may_come_before_an_event():
    model = Diffusion(hopf)
    assert_solves(Known(model, torchmam.limit_cycle(model, [1, 0]), Event(first, 1.5), None, 0.78125), 1e-5)
    law = event_probability(Diffusion(lambda x, t: t - x), [0], Event(first, 2 + math.exp(-1)), duration=1.0)
    assert_law(law, 2 / VARIANCE, math.sqrt(VARIANCE / (8 * math.pi)))


def test_a_tail_whose_rate_function_is_concave():
    levels = torch.tensor([-1.0, 1.0, 8.0, 27.0], dtype=torch.float64)
    tail = event_tail(DECAY, [0], lambda x: x[:, 0] ** 3, levels, duration=1.0)
    gaps = levels[1:] ** (1 / 3)
    assert tail.converged
    assert tail.action.tolist() == pytest.approx([0, *(gaps**2 / (2 * VARIANCE)).tolist()], rel=1e-6)
    assert tail.prefactor.tolist() == pytest.approx(
        [1, *((VARIANCE / (2 * math.pi)) ** 0.5 / gaps).tolist()], rel=1e-3
    )
    assert tail([0.1, 0.2]).shape == (2, 4)


def test_the_action_has_a_gradient_in_the_level_and_the_start():
    level, start = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (2.0, [0.5]))
    minimize_action(DECAY, start, Event(first, level), duration=1.0).action.backward()
    slope = (2 - 0.5 / math.e) / VARIANCE
    assert [level.grad, start.grad[0]] == pytest.approx([slope, -slope / math.e], rel=1e-4)


def test_a_large_field_reaches_a_level_with_no_dense_blocks():
    model = torchmam.Field(lambda u, space: space.laplacian(u) - u, points=(24, 24), length=6.0)
    result = minimize_action(model, 0, Event(lambda u, space: space.integral(u), 6), duration=1.0)
    assert result.action == pytest.approx(0.5 / VARIANCE, rel=1e-5)


@pytest.mark.slow
def test_burgers_steepens_under_six_noises():
    assert_solves(Known(burgers_field(128), 0, Event(steepness, 3), 1.0, 2.138317), 1e-5)


def test_the_prefactor_of_burgers():
    law = event_probability(burgers(24), [0] * 24, Event(steepness, 3), duration=1.0, tolerance=1e-3)
    assert [law.action, law.prefactor] == pytest.approx([2.138317, 0.1210], rel=3e-3)


@pytest.mark.parametrize(
    ("observable", "words"),
    [
        (lambda x: x[:, 0] > 1, "no comparison"),
        (lambda x: x.sum(), "one number for each state"),
        (lambda x: x[:, 5], "observable failed"),
        (lambda x: x[:, 0].tanh(), "in no direction"),
        (lambda x: x[:, 0] - x.mean(), "mixes the points"),
    ],
)
def test_an_observable_that_cannot_serve_is_told_why(observable, words):
    with pytest.raises(InputError, match=words):
        minimize_action(DECAY, [0, 0], Event(observable, 2), duration=1.0)


def test_a_checkpoint_belongs_to_its_event(tmp_path):
    def solve(observable):
        return minimize_action(DECAY, [0], Event(observable, 2), duration=1.0, checkpoint=tmp_path / "c.npz")

    assert [solve(first).action, solve(first).action] == pytest.approx([2 / VARIANCE] * 2, rel=1e-5)
    with pytest.raises(InputError, match="another problem"):
        solve(lambda x: 2 * x[:, 0])


@pytest.mark.slow
def test_burgers_prefactor_beyond_a_pole_is_the_determinant_over_all_noises():
    """At this level the Riccati equation has one pole. The Hessian in the noises themselves has none."""
    points, steps = 32, 50
    model, start = burgers(points), torch.zeros(points, dtype=torch.float64)
    law = torchmam.event_probability(model, start, Event(steepness, 6.0), duration=1.0)
    x = torch.arange(points, dtype=torch.float64) * 2 * math.pi / points
    shapes = torch.stack([wave(k * x) / k for k in (1, 2, 3) for wave in (torch.cos, torch.sin)])
    middles = (torch.arange(steps, dtype=torch.float64) + 0.5) / steps
    momenta = torch.from_numpy(make_interp_spline(law.path.time, law.path.momentum)(middles))
    best = (momenta @ shapes.T).flatten() / steps**0.5
    noises, u, h = best.repeat(len(best), 1).requires_grad_(), start, 1 / steps
    for force in (noises.unflatten(1, (steps, 6)) @ shapes * steps**0.5).unbind(1):
        a = burgers_drift(u) + force
        b = burgers_drift(u + h / 2 * a) + force
        c = burgers_drift(u + h / 2 * b) + force
        u = u + h / 6 * (a + 2 * b + 2 * c + burgers_drift(u + h * c) + force)
    (slopes,) = torch.autograd.grad(steepness(u).sum(), noises, create_graph=True)
    (hessian,) = torch.autograd.grad(slopes.trace(), noises)
    eye = torch.eye(len(best), dtype=torch.float64)
    across = eye - best.outer(best) / (best @ best)
    determinant = torch.det(eye - best.norm() / slopes[0].norm() * across @ hessian @ across)
    expected = (2 * math.pi * (best @ best) * determinant).item() ** -0.5
    assert law.prefactor.item() == pytest.approx(expected, rel=3e-3)
