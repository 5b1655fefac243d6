"""Escape times against exact means and the action, and their intervals against their nominal level."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse

import torchmam
from torchmam import ReactionNetwork, escape_times, models
from torchmam._analysis.simulation.statistics import log_slope, mean_time

SCHLOGL = models.Schlogl(sites=1, lambda0=0.5, lambda1=3.2, lambda2=3.7)  # fixed points 0.2, 1 and 2.5
WELL = torchmam.Diffusion(lambda x: x - x**3)


def assert_within(value, interval):
    assert interval[0] < value < interval[1]


@pytest.mark.slow
def test_the_slope_for_jumps_is_the_action():
    # The master equation's own slope is within 2% of the action here, but 9% above it from 15 to 45.
    found = escape_times(SCHLOGL, 0.2, 2.5, size=[30, 40, 50], runs=200)
    action = torchmam.minimize_action(SCHLOGL, 0.2, 2.5).action.item()
    assert_within(action, found.slope_interval)
    assert found.slope_interval[1] - found.slope < 0.12 * action


def test_the_slope_for_a_diffusion_is_the_action_although_most_runs_are_cut_off():
    found = escape_times(WELL, -1, 1, size=[6, 8, 10, 12], runs=2500, max_time=60, step=0.02)
    assert found.escaped.float().mean() < 0.5
    assert (found.times[~found.escaped] == 60).all()
    assert_within(0.5, found.slope_interval)
    assert found.slope_interval[1] - found.slope < 0.05


def test_results_survive_a_file(tmp_path):
    found, runs = escape_times(WELL, -1, 1, size=[3, 4], max_time=9), torchmam.simulate(WELL, -1, 1, size=3)
    torchmam.save(found, tmp_path / "times.npz")
    torchmam.save(runs, tmp_path / "runs.npz")
    loaded = torchmam.load(tmp_path / "times.npz")
    assert (loaded.table(), loaded.slope_interval) == (found.table(), found.slope_interval)
    assert torch.equal(torchmam.load(tmp_path / "runs.npz").states, runs.states)


@pytest.mark.parametrize("max_time", [None, 30.0])
def test_extinction_takes_the_exact_mean_time(max_time):
    n = np.arange(1, 21)
    births, deaths = 2 * n * (20 - n) / 20, n
    generator = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)
    exact = np.linalg.solve(generator, -np.ones(20))[9]
    model = ReactionNetwork(["S + I -> 2 I; 2", "I -> S; 1"], species={"S": 0.5, "I": 0.5})
    found = escape_times(model, [0.5, 0.5], [1, 0], size=20, runs=2000, max_time=max_time)
    assert_within(exact, found.interval[0])
    assert found.slope is None


def test_two_sites_take_the_mean_time_of_their_master_equation():
    omega, n = 10, np.arange(60.0)
    births = 0.5 * omega + 3.7 * n * (n - 1) / omega
    deaths = 3.2 * n + n * (n - 1) * (n - 2) / omega**2
    site, leave, enter = (
        sparse.diags([births[:-1], deaths[1:]], [1, -1]),
        sparse.diags(n[1:], -1),
        sparse.eye(60, k=1),
    )
    rates = sparse.kronsum(site, site) + 2 * 0.3 * (sparse.kron(leave, enter) + sparse.kron(enter, leave))
    outflow = (sparse.diags(rates @ np.ones(3600)) - rates).tocsr()
    away = np.add.outer((n - 25) ** 2, (n - 25) ** 2).flatten() > 2 * 3.3**2
    exact = np.zeros(3600)
    exact[away] = sparse.linalg.spsolve(outflow[away][:, away], np.ones(away.sum()))
    ring = models.Schlogl(sites=2, **SCHLOGL.with_parameters(gamma=0.3).parameters)
    assert_within(
        exact[2 * 60 + 2], escape_times(ring, 0.2, 2.5, size=omega, runs=1000, radius=0.33).interval[0]
    )


def test_no_escape_gives_a_lower_bound_and_no_mean():
    found = escape_times(SCHLOGL, 0.2, 2.5, size=[10, 200], runs=10, max_time=100)
    assert found.mean[1] == found.interval[1, 1] == math.inf
    assert found.interval[1, 0].item() == pytest.approx(1000 / -math.log(0.025))
    assert found.slope is None


def test_runs_that_die_out_first_make_the_mean_infinite():
    model = ReactionNetwork(["X -> 0; 2", "2 X <-> 3 X; 3, 1"])
    found = escape_times(model, 1.0, 2.0, size=20, runs=30, radius=0.1)
    assert torch.equal(found.times.isinf(), ~found.escaped)
    assert 0 < found.escaped.sum() < 30
    assert found.mean == math.inf


@pytest.mark.parametrize(("runs", "cut"), [(5, math.inf), (200, math.inf), (20, 0.5), (500, 0.5), (200, 3.0)])
def test_intervals_cover_the_mean_of_a_delayed_wait(runs, cut):
    random = np.random.default_rng(0)
    times = random.gamma(9, 0.1 / 9, (400, runs)) + random.exponential(0.9, (400, runs))
    low, high = np.array([mean_time(row.clip(0, cut), row < cut, 0.95)[1:3] for row in times]).T
    assert 0.925 < np.mean((low < 1) & (high > 1)) < 0.995


def test_intervals_cover_the_slope():
    random, sizes, covered = np.random.default_rng(0), [1.0, 2.0, 3.0, 4.0], []
    for times in random.exponential(np.exp(sizes)[:, None], (300, 4, 50)):
        _, (low, high) = log_slope(sizes, [mean_time(t.clip(0, 60), t < 60, 0.95) for t in times], 0.95)
        covered.append(low < 1 < high)
    assert 0.925 < np.mean(covered) < 0.995


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0.1}, "already counts as the end"),
        ({"size": []}, "list of numbers"),
        ({"size": [4, -1]}, "size"),
        ({"radius": 0}, "radius"),
        ({"radius": [1, 1]}, "radius"),
        ({"confidence": 95}, "confidence"),
        ({"max_time": 0}, "max_time"),
        ({"runs": 0}, "runs"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(torchmam.InputError, match=message):
        escape_times(WELL, -1, 1, **{"size": 4} | options)


def test_an_end_that_no_run_can_reach_is_refused():
    with pytest.raises(torchmam.InputError, match="no run can reach"):
        escape_times(ReactionNetwork(["A <-> B; 1, 1"]), [1, 1], [2, 2], size=10)
