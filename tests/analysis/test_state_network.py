"""Networks of states, their jump processes, and the quasipotential of one variable."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch

import torchmam
from problems import birth_death
from torchmam import models
from torchmam._analysis import jumps

WELLS = np.polynomial.Polynomial.fromroots([-2, -1.2, 0, 0.9, 2]).integ()


def three_wells(x):
    return -(x + 2) * (x + 1.2) * x * (x - 0.9) * (x - 2)


def sis(x, p):
    return (2 * x * (1 - x) * torch.expm1(p) + x * torch.expm1(-p)).sum(-1)


def test_three_wells_in_a_row(tmp_path):
    samples = []
    network = torchmam.state_network(torchmam.Diffusion(three_wells), callback=samples.append)
    a, ab, b, bc, c = 2 * WELLS(np.array([-2, -1.2, 0, 0.9, 2]))
    exact = [[0, ab - a, math.inf], [ab - b, 0, bc - b], [math.inf, bc - c, 0]]
    np.testing.assert_allclose(network.action, exact, rtol=1e-5)
    np.testing.assert_allclose(network.potential, np.array([a, b, c]) - c, rtol=1e-4)
    assert network.stable_phases == ("state3",)
    assert network.converged
    assert len(network.table()) == 4
    assert (samples[-1].done, samples[-1].total) == (3, 3)
    noise = 1e-7  # a rate is about exp(-1e7)
    np.testing.assert_allclose(-noise * network.log_weights(noise), network.potential, rtol=1e-9)
    assert noise * network.log_passage_times(noise)[2, 0].item() == pytest.approx(ab - c, rel=1e-5)
    torchmam.save(network, tmp_path / "network.npz")
    assert torchmam.load(tmp_path / "network.npz").table() == network.table()


@pytest.mark.slow
def test_opposite_corners_are_not_adjacent_and_equal_wells_tie():
    network = torchmam.state_network(torchmam.Diffusion(lambda x: x - x**3, sigma=[1.0, 2.0]))
    x, y, never = 0.5, 0.125, math.inf
    exact = [[0, y, x, never], [y, 0, never, x], [x, never, 0, y], [never, x, y, 0]]
    np.testing.assert_allclose(network.action, exact, rtol=1e-5)
    assert network.stable_phases == tuple(network.states)


@pytest.mark.slow
def test_a_high_saddle_gives_a_direct_jump_although_the_way_round_is_cheaper():
    def potential(point):
        x, y = point.unbind(-1)
        square = x * x + y * y
        return (square - 1) ** 2 + 0.1 * (x**3 - 3 * x * y * y) + 0.4 * (4 * (x - 1)).exp()

    def drift(point):
        x, y = point.unbind(-1)
        radial = 4 * (x * x + y * y - 1)
        return -torch.stack(
            [radial * x + 0.3 * (x * x - y * y) + 1.6 * (4 * (x - 1)).exp(), (radial - 0.6 * x) * y], -1
        )

    model = torchmam.Diffusion(drift)
    states, network = torchmam.stable_states(model), torchmam.state_network(model)
    gate = states.saddles[states.connections.index(("state2", "state3"))]
    direct = 2 * (potential(gate) - potential(states["state2"])).item()
    assert network.action[1, 2].item() == pytest.approx(direct, rel=1e-5)
    assert direct > network.action[1, 0] + network.action[0, 2]


def test_one_state_makes_no_network():
    with pytest.raises(torchmam.StatesError, match="only one stable state"):
        torchmam.state_network(models.Schlogl(sites=1, lambda0=2.0))


@pytest.mark.parametrize("seed", range(5))
def test_elimination_agrees_with_linear_algebra(seed):
    random = np.random.default_rng(seed)
    logs = np.where(random.random((6, 6)) < 0.5, random.normal(size=(6, 6)), -np.inf)
    logs[np.arange(6), np.arange(1, 7) % 6] = random.normal(size=6)  # a cycle connects all the states
    generator = np.exp(logs) - np.diag(np.exp(logs).sum(1))
    weights = scipy.linalg.null_space(generator.T)[:, 0]
    np.testing.assert_allclose(np.exp(jumps.log_weights(logs)), weights / weights.sum(), rtol=1e-10)
    times = np.exp(jumps.log_passage_times(logs))
    for target in range(6):
        rest = np.delete(np.arange(6), target)
        exact = np.linalg.solve(generator[np.ix_(rest, rest)], -np.ones(5))
        np.testing.assert_allclose(times[rest, target], exact, rtol=1e-10)
    limit = jumps.log_weights(logs, np.maximum)
    np.testing.assert_allclose(1e-9 * jumps.log_weights(1e9 * logs), limit, atol=1e-7)


def test_an_absorbing_state_takes_all_the_weight():
    with np.errstate(divide="ignore"):
        logs = np.log([[0, 0, 0], [1, 0, 1], [0, 2, 0]])
    assert np.exp(jumps.log_weights(logs)).tolist() == [1, 0, 0]
    exact = [[0, math.inf, math.inf], [1.5, 0, math.inf], [2, 0.5, 0]]
    np.testing.assert_allclose(np.exp(jumps.log_passage_times(logs)), exact)
    logs[2, 1] = -math.inf
    with pytest.raises(torchmam.StatesError, match="depend on the start"):
        jumps.log_weights(logs)


def test_the_quasipotential_of_births_and_deaths():
    x = [2.5, 0.0, 1.0, 0.2, 1.6]  # neither sorted nor holding the lowest point, and singular at 0
    found = torchmam.quasipotential(models.Schlogl(sites=1), x)
    np.testing.assert_allclose(found.value, [birth_death.rise(0.5, end) for end in x], rtol=0, atol=1e-9)
    assert found.error_estimate < 1e-8
    assert found.momentum[3].item() == pytest.approx(math.log(0.588 / 0.924), rel=1e-12)


@pytest.mark.parametrize("sigma", [1e-4, 1.0, 1e4])
def test_the_quasipotential_of_a_diffusion_is_twice_its_potential(sigma):
    found = torchmam.quasipotential(torchmam.Diffusion(three_wells, sigma=sigma))
    assert found.x[0] < -2 < 2 < found.x[-1]
    np.testing.assert_allclose(sigma**2 * found.value, 2 * (WELLS(found.x.numpy()) - WELLS(2)), atol=1e-9)


def test_the_quasipotential_reaches_extinction():
    found = torchmam.quasipotential(torchmam.Hamiltonian(sis, positive=True), [0, 0.5, 0.9])
    assert found.value[0].item() == pytest.approx(math.log(2) - 0.5, rel=1e-9)
    assert found.momentum[0].item() == pytest.approx(-math.log(2), rel=1e-9)


def test_what_the_noise_cannot_reach_is_infinite():
    births = torchmam.Hamiltonian(lambda x, p: (torch.expm1(p) - x * p).sum(-1))  # decay is noiseless
    assert torchmam.quasipotential(births, [-1, 0.5, 1]).value.tolist() == pytest.approx(
        [math.inf, torchmam.minimize_action(births, [1.0], [0.5]).action.item(), 0], rel=1e-5, abs=1e-12
    )


@pytest.mark.parametrize(
    ("model", "x", "cause"),
    [
        (models.Schlogl(sites=4), None, "one to three variables"),
        (models.Schlogl(sites=1), [-1, 1], "negative"),
        (models.Schlogl(sites=1), [1], "two different"),
    ],
)
def test_bad_input_to_the_quasipotential(model, x, cause):
    with pytest.raises(torchmam.InputError, match=cause):
        torchmam.quasipotential(model, x)


@pytest.mark.parametrize("past_the_pole", [None, math.inf, math.nan])
def test_bursts_give_h_a_pole_that_the_quasipotential_stays_short_of(past_the_pole):
    def bursts(x, p):
        rest = 1 - 5 * torch.expm1(p)
        made = 1 / rest if past_the_pole is None else torch.where(rest > 0, 1 / rest, past_the_pole)
        return (made - 1 + x * torch.expm1(-p)).sum(-1)

    def exact(x):  # the integral of ln(6 x / (5 x + 5))
        return x * np.log(1.2 * x) - (x + 1) * np.log(x + 1)

    x = np.array([0.5, 5, 7, 30, 3000])
    found = torchmam.quasipotential(torchmam.Hamiltonian(bursts, positive=True), x)
    np.testing.assert_allclose(found.value, exact(x) - exact(5), rtol=1e-8, atol=1e-8)


def test_an_h_that_ends_at_a_branch_point_gives_the_minimum_action():
    def averaged(x, p):
        g = x**4 / 10 - x * x + 3
        return (-x * p + (g - (g * g - 6 * p).sqrt()) / 2).sum(-1)

    model = torchmam.Hamiltonian(averaged)
    states = torchmam.stable_states(model, [[0.5], [2.5]])
    value = torchmam.quasipotential(
        model, torch.cat([states["low"], states.saddles[0], states["high"]])
    ).value
    assert (value[1] - value[[0, 2]]).tolist() == pytest.approx([0.4546229, 0.0393367], rel=1e-5)
