"""Limit cycles, as orbits, as ends and as barriers."""

import math

import pytest
import torch
from scipy.integrate import quad

import torchmam
from problems.cycles import REFERENCES, assert_solves, hopf, two_cycles
from problems.families import distorted_cycle
from torchmam import Diffusion, limit_cycle, minimize_action, stable_states


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def rings(z):
    """A stable focus, an unstable cycle of radius 1, and a stable one of radius 2."""
    square = (z * z).sum(-1, keepdim=True)
    return -0.2 * z * (square - 1) * (square - 4) + 2 * z.flip(-1) * tensor([-1, 1])


def rise(low, high):
    return 0.4 * quad(lambda r: r * (r * r - 1) * (r * r - 4), low, high)[0]


def test_a_cycle_has_its_period_and_multipliers():
    cycle = limit_cycle(Diffusion(hopf), [3, 0])
    assert cycle.period == pytest.approx(2 * math.pi, rel=1e-8)
    assert cycle.multipliers.abs().tolist() == pytest.approx([1, math.exp(-4 * math.pi)], rel=1e-5)
    assert (cycle.path.norm(dim=-1) - 1).abs().max() < max(3 * cycle.error_estimate, 1e-8) < 1e-5
    assert (cycle.path[0] - cycle.path[-1]).abs().max() < 1e-9


@pytest.mark.parametrize(("mu", "period"), [(1, 6.6632868593), (100, 162.8370711)])
def test_van_der_pol_has_its_published_period_however_stiff(mu, period):
    model = Diffusion(lambda z: (z[:, 1], mu * (1 - z[:, 0] ** 2) * z[:, 1] - z[:, 0]))
    assert limit_cycle(model, [0.5, 0]).period == pytest.approx(period, rel=1e-7)


def test_a_doubled_orbit_is_not_taken_for_the_unstable_one_inside_it():
    model = Diffusion(
        lambda z: (-z[:, 1] - z[:, 2], z[:, 0] + 0.2 * z[:, 1], 0.2 + z[:, 2] * (z[:, 0] - 3.5))
    )
    cycle = limit_cycle(model, [1, 1, 1])
    assert cycle.stable
    assert 11 < cycle.period < 12


def test_a_network_keeps_its_totals_and_signs_on_a_cycle():
    reactions = ["-> X; 1", "X -> Y; 3", "2 X + Y -> 3 X; 1", "X -> ; 1", "A <-> B; X*A, B"]
    model = torchmam.ReactionNetwork(reactions, species={"X": 1, "Y": 1, "A": 2, "B": 0.5})
    cycle = limit_cycle(model, [1, 1, 2, 0.5])
    assert cycle.period == pytest.approx(7.15691992, rel=1e-7)
    assert len(cycle.multipliers) == 3
    assert (cycle.path[:, 2:].sum(-1) - 2.5).abs().max() < 1e-6


def test_a_guess_that_comes_to_rest_is_told_so():
    with pytest.raises(torchmam.StatesError, match="comes to rest"):
        limit_cycle(Diffusion(rings), [0.5, 0])


@pytest.mark.slow
def test_a_network_of_states_crosses_an_unstable_cycle_both_ways():
    model = Diffusion(rings)
    states = stable_states(model)
    assert (list(states), list(states.cycles)) == (["only"], ["cycle"])
    assert stable_states(model, {"loop": [3, 0]}).cycles["loop"].period == pytest.approx(math.pi)
    network = torchmam.state_network(model)
    assert network.converged
    assert [network.action[0, 1], network.action[1, 0]] == pytest.approx([rise(0, 1), rise(2, 1)], rel=1e-5)
    for result, radii in zip(network.results, ([0, 2], [2, 0]), strict=True):
        assert result.saddle is None
        assert not result.barrier.stable
        assert (result.barrier.path.norm(dim=-1) - 1).abs().max() < 1e-6
        assert result.path[[0, -1]].norm(dim=-1).tolist() == pytest.approx(radii, abs=0.02)
        assert result.path.diff(dim=0).norm(dim=-1).max() < 0.5
        assert (result.time.diff() >= 0).all()
        assert result.cumulative_action[-1] == pytest.approx(result.action)


@pytest.mark.slow
def test_a_route_past_a_cycle_is_the_sum_of_its_climbs():
    result = minimize_action(Diffusion(rings), [0, 0], [2.3, 0])
    assert result.action == pytest.approx(rise(0, 1) + rise(2, 2.3), rel=1e-5)
    assert result.path[-1].tolist() == [2.3, 0]


@pytest.mark.slow
def test_a_solve_in_legs_reports_progress_and_resumes_in_its_second_leg(tmp_path):
    def slope(q):  # of the quasipotential against the square of the radius
        return 2 * (q - 0.5) * (q - 1) * (q - 2) * (q - 3)

    def solve(**options):
        model = Diffusion(
            lambda z: -z * slope((z * z).sum(-1, keepdim=True)) + 6 * z.flip(-1) * tensor([-1, 1])
        )
        return minimize_action(model, [0, 0], limit_cycle(model, [1.75, 0]), **options)

    def interrupt(progress):
        assert progress.paths()[0].isfinite().all()
        steps.append(progress.step)
        if steps != sorted(steps):  # they are counted anew in the second leg
            raise KeyboardInterrupt

    steps, exact = [], quad(slope, 0, 0.5)[0] + quad(slope, 1, 2)[0]
    with pytest.raises(KeyboardInterrupt):
        solve(callback=interrupt, checkpoint=tmp_path / "c.npz")
    result = solve(checkpoint=tmp_path / "c.npz")
    again = solve(initial=result)
    for found in (result, again):
        assert found.action == pytest.approx(exact, rel=1e-5)
        assert all(f"leg {leg}, the search for other routes: not run" in found.report() for leg in (1, 2))


@pytest.mark.slow
def test_the_action_does_not_depend_on_the_phase_of_the_guess():
    actions = []
    for guess in ([0, 3], [-1.5, 2.2]):
        model = Diffusion(two_cycles)
        actions.append(minimize_action(model, limit_cycle(model, guess), [-0.9, 0.6941662]).action.item())
    assert actions == pytest.approx([0.154231] * 2, rel=1e-5)


@pytest.mark.slow
def test_a_long_duration_from_a_cycle_gives_its_quasipotential():
    model = Diffusion(hopf)
    result = minimize_action(model, limit_cycle(model, [1, 0]), [1.5, 0], duration=6.0)
    assert result.action == pytest.approx(0.78125, rel=1e-5)
    assert result.path[0].norm() == pytest.approx(1, abs=1e-5)


def test_the_flow_onto_a_cycle_is_free():
    model = Diffusion(hopf)
    assert minimize_action(model, [0.1, 0], limit_cycle(model, [1, 0])).action == 0


def test_a_stored_cycle_and_path_resume_with_gradients(tmp_path):
    def drift(z, pull):
        return pull * z * (1 - (z * z).sum(-1, keepdim=True)) + z.flip(-1) * tensor([1, -1])

    pull = tensor(1.0).requires_grad_()
    torchmam.save(limit_cycle(Diffusion(hopf), [1, 0]), tmp_path / "cycle.npz")
    model, cycle = Diffusion(drift, parameters={"pull": pull}), torchmam.load(tmp_path / "cycle.npz")
    with torch.no_grad():
        torchmam.save(minimize_action(model, cycle, [0, 0.4]), tmp_path / "path.npz")
    result = minimize_action(model, cycle, [0, 0.4], initial=torchmam.load(tmp_path / "path.npz"))
    result.action.backward()
    assert [result.action.item(), pull.grad.item()] == pytest.approx([0.84**2 / 2] * 2, rel=1e-4)


def test_a_cycle_of_another_model_is_refused():
    with pytest.raises(torchmam.InputError, match="no cycle of this model"):
        minimize_action(Diffusion(lambda z: -z), limit_cycle(Diffusion(hopf), [1, 0]), [2, 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lorenz", "morris-lecar"])
def test_reference_cycles(name):
    assert_solves(REFERENCES[name](), bound=name == "morris-lecar")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_change_of_coordinates_keeps_a_cycles_quasipotential(seed):
    assert_solves(distorted_cycle(seed), 1e-5)
