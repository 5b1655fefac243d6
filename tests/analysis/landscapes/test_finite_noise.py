"""Densities, committors, passage times and currents at finite noise, against closed forms."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from command_line import command, rows
from scipy.integrate import cumulative_simpson, simpson
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import binom, multivariate_normal, poisson

import torchmam
from problems import backward_equation
from problems import landscapes as known
from torchmam import Event, InputError, models, plots
from torchmam._analysis.landscapes.elimination import Transient

WELL = torchmam.Diffusion(lambda x: x - x**3)
SIS = torchmam.ReactionNetwork(["S + I -> 2 I; 2", "I -> S; 1"], species={"S": 0.5, "I": 0.5})


def error_of(result):
    return result.grid_error + result.truncation_error


def test_a_density_with_multiplicative_noise_keeps_its_digits_far_below_1e_30():
    model, noise = torchmam.Diffusion(lambda x: -x, lambda x: (1 + x**2).sqrt()), 0.01
    found = torchmam.stationary_density(model, noise, np.linspace(-2, 2, 9), states=[[0]])
    power = 1 + 1 / noise
    scale = math.lgamma(power) - math.lgamma(power - 0.5) - math.log(math.pi) / 2
    assert found.value.min() < 1e-60
    assert (found.log - scale + power * torch.log1p(found.axes[0] ** 2)).abs().max() < error_of(found) < 1e-3


def test_a_passage_time_of_1e44_and_its_committor_in_one_variable():
    noise, x = 0.005, np.linspace(-1.5, 1, 25001)
    found = torchmam.first_passage(WELL, -1, 1, noise, x[5000::2500])
    height = (x**4 / 2 - x**2) / noise
    below, climb = cumulative_simpson(np.exp(-height), x=x, initial=0)[5000:], np.exp(height[5000:])
    exact = 2 / noise * simpson(climb * below, x=x[5000:])
    assert abs(found.mean_time / exact - 1) < error_of(found) < 1e-3
    chance = cumulative_simpson(climb, x=x[5000:], initial=0)
    assert 0 < found.committor[1] < 1e-30
    np.testing.assert_allclose(found.committor, chance[::2500] / chance[-1], rtol=1e-2)
    assert found.rate * found.mean_time == pytest.approx(1, rel=1e-3)
    np.testing.assert_allclose(found.current[1:-1, 0], found.rate / 2, rtol=1e-3)


def test_a_boundary_between_nodes_is_met_in_second_order():
    found = torchmam.first_passage(models.OrnsteinUhlenbeck(), 0, Event(lambda x: x[..., 0], 0.777), 0.5)
    drift = models.OrnsteinUhlenbeck().drift([1.0]).item()
    variance = 2 * models.OrnsteinUhlenbeck().hamiltonian([0.0], [1.0]).item() * 0.5
    x = np.linspace(0, 0.777, 2001)
    below = cumulative_simpson(np.exp(drift * x**2 / variance), x=x, initial=0)
    below += math.sqrt(-math.pi * variance / drift) / 2
    exact = 2 / variance * simpson(np.exp(-drift * x**2 / variance) * below, x=x)
    assert abs(found.mean_time / exact - 1) < error_of(found) < 1e-3


def test_a_rotating_linear_system_with_correlated_noise():
    matrix, sigma, noise = np.array([[-1.0, 1], [-1, -1]]), np.array([[1, 0], [0.5, 0.8]]), 0.2
    model, grid = (
        torchmam.Diffusion(lambda x: x @ torch.tensor(matrix).T, sigma),
        (np.linspace(-1, 1, 5),) * 2,
    )
    found = torchmam.stationary_density(model, noise, grid, states=[[0, 0]], tolerance=0.05)
    spread, x = solve_continuous_lyapunov(matrix, -noise * sigma @ sigma.T), known.points_of(found).numpy()
    log = multivariate_normal(cov=spread).logpdf(x)
    assert abs(found.log.numpy() - log).max() < error_of(found) < 0.05
    current = np.exp(log)[..., None] * (x @ (matrix + noise / 2 * sigma @ sigma.T @ np.linalg.inv(spread)).T)
    np.testing.assert_allclose(found.current, current, atol=0.02 * abs(current).max())


def test_the_master_equation_is_exact_and_tends_to_the_map():
    model, gaps = torchmam.ReactionNetwork(known.DIMERS), []
    for size in (5, 20):
        found = torchmam.stationary_density(model, grid=([0, 4], [0, 5]), size=size, states=[[1, 2]])
        x = known.points_of(found)
        np.testing.assert_allclose(
            found.log, poisson.logpmf((x * size).round(), [size, 2 * size]).sum(-1), atol=1e-3
        )
        gaps.append((found.potential - known.relative_entropy(np.array([1, 2]))(x)).abs().max())
    assert found.value.min() < 1e-40
    assert gaps[1] < 0.4 * gaps[0]


def test_three_free_species_under_a_conservation_law():
    lines = ["A <-> B; 1, 1", "B <-> C; 1, 1", "C <-> D; 1, 1"]
    model = torchmam.ReactionNetwork(lines, species={"A": 1, "B": 0, "C": 0, "D": 0})
    found = torchmam.stationary_density(model, grid=([0, 1],) * 3, size=12, states=[[0.25] * 4])
    np.testing.assert_allclose(found.value.sum((1, 2)), binom.pmf(np.arange(13), 12, 0.25), rtol=1e-10)


def test_falling_factorials_give_the_time_of_an_independent_solver():
    model, end = torchmam.ReactionNetwork(backward_equation.DIMERS), Event(lambda x: x[..., 1], 0.9)
    found = torchmam.first_passage(model, [0.2, 0.01], end, size=20, states=[[0.2, 0.01]])
    assert found.mean_time == pytest.approx(backward_equation.dimer_time(20), rel=2e-3)


def test_extinction_takes_its_exact_time_and_the_density_is_that_until_then():
    size = 40
    n = np.arange(1, size + 1)
    weights = np.cumprod([1, *(2 * n * (1 - n / size))[:-1] / n[1:]])
    exact = sum(weights[k:].sum() / (weights[k] * n[k]) for k in range(size // 2))
    assert torchmam.first_passage(SIS, [0.5, 0.5], [1, 0], size=size).mean_time == pytest.approx(
        exact, rel=1e-3
    )
    found = torchmam.stationary_density(SIS, grid=[0, 1], size=size, variables="I")
    assert (found.value[0], len(found.warnings)) == (0, 1)
    assert 1 / found.value[1] == pytest.approx(exact, rel=0.01)
    assert torchmam.first_passage(SIS, [0.5, 0.5], [0.1, 0.9], size=size).mean_time == math.inf


def test_elimination_finds_the_wells_that_it_was_not_told_of():
    height = 60 * np.cos(np.linspace(0, 6 * np.pi, 301))
    up, down = np.exp(-np.diff(height) / 2), np.exp(np.diff(height) / 2)
    rates, free = scipy.sparse.diags([up, down], [1, -1], format="csr"), np.arange(301) > 0
    solver = Transient(rates, free, np.arange(301)[:, None], np.array([0]))
    np.testing.assert_allclose(
        solver.solve(rates.T @ ~free, forward=True)[1:], np.exp(60 - height[1:]), rtol=1e-8
    )


def test_a_density_that_does_not_exist_is_not_called_converged():
    found = torchmam.stationary_density(torchmam.Diffusion(lambda x: x**2 - 1), 0.5, [-2, 0], states=[[-1]])
    assert not found.converged


def test_the_tasks_and_their_figures(tmp_path):
    (tmp_path / "well.yaml").write_text("drift: {x: x - x^3}\nsigma: 1")
    model = f"+model=diffusion model.file={tmp_path}/well.yaml"
    ratios = [
        row["ratio"] for row in command(f"{model} task=passage task.noise=[0.04,0.02]", tmp_path)["passage"]
    ]
    assert (ratios[0] - 1) / (ratios[1] - 1) == pytest.approx(2, rel=0.2)  # the law's error is of first order
    found = torchmam.load(tmp_path).outcome
    assert plots.passage_times(found).axes[0].lines[0].get_ydata().tolist() == [f.mean_time for f in found]
    np.testing.assert_array_equal(plots.passage(found[0]).axes[0].lines[0].get_ydata(), found[0].committor)
    command(f"{model} task=density task.noise=0.1 task.range=[-1,1] task.points=3", tmp_path)
    assert [float(row["potential"]) for row in rows(tmp_path / "density.csv")] == pytest.approx(
        [0, 0.5, 0], abs=1e-6
    )


@pytest.mark.parametrize(
    ("model", "ends", "options", "cause"),
    [
        (WELL, (-1, 1), {}, "either the noise"),
        (WELL, (-1, 1), {"noise": [0.1, 0.2]}, "one noise"),
        (WELL, (-1, -1), {"noise": 0.1}, "already counts"),
        (WELL, ("low", "top"), {"noise": 0.1}, "names no attractor"),
        (SIS, ([0.5, 0.5], [0.2, 0.2]), {"size": 10}, "conserved total"),
        (SIS, ([0.5, 0.5], [1, 0]), {"size": 1e9}, "lattice has"),
        (
            torchmam.Hamiltonian(lambda x, p: (p.expm1() + x * (-p).expm1()).sum(-1)),
            (1, 2),
            {"size": 9},
            "H alone",
        ),
    ],
)
def test_bad_input_to_a_passage(model, ends, options, cause):
    with pytest.raises(InputError, match=cause):
        torchmam.first_passage(model, *ends, **options)
