"""Simulated runs against exact distributions, moments and the noiseless flow."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchmam
from torchmam import ReactionNetwork, models, simulate
from torchmam._analysis.simulation import gillespie

BIRTH_DEATH = ["0 <-> X; 2, 1"]


def assert_drawn_from(counts, probabilities):
    """A chi-squared test, with the rare values pooled."""
    seen = np.bincount(counts.round().long().flatten().numpy(), minlength=len(probabilities))
    expected = probabilities / probabilities.sum() * seen.sum()
    common = expected > 5
    pooled = [np.append(x[common], x[~common].sum()) for x in (seen, expected)]
    assert stats.chisquare(*pooled).pvalue > 1e-3


def test_gillespie_gives_the_exact_one_site_distribution():
    omega, n = 10, np.arange(100)
    births = 0.8 * omega + 3.1 * n * (n - 1) / omega
    deaths = 2.9 * n + n * (n - 1) * (n - 2) / omega**2
    exact = np.append(1, np.cumprod(births[:-1] / deaths[1:]))
    runs = simulate(models.Schlogl(sites=1), 1.0, 1e5, size=omega, samples=5001)
    assert_drawn_from(omega * runs.states[0, 1:], exact)


def test_a_rate_law_gives_its_exact_distribution():
    n = np.arange(100)
    exact = np.append(1, np.cumprod(5 * (1 + 3 / (1 + (n[:-1] / 5) ** 2)) / n[1:]))
    model = ReactionNetwork(["0 -> X; 1 + 3 / (1 + X^2)", "X -> 0; 1"])
    assert_drawn_from(5 * simulate(model, 1.0, 5e4, size=5, samples=5001).states[0, 1:], exact)


def test_samples_are_taken_at_the_times_asked_for():
    runs = simulate(ReactionNetwork(BIRTH_DEATH), 0.0, 1.0, size=4, runs=2000, samples=3)
    assert not runs.states[:, 0].any()
    for time, states in zip(runs.time[1:], runs.states.unbind(1)[1:], strict=True):
        assert_drawn_from(4 * states, stats.poisson.pmf(np.arange(50), 8 * -math.expm1(-time)))


@pytest.mark.parametrize(
    "law",
    [
        "exp(-Y) + log(1 + X)",
        "2 + sin(3 * Y) - cos(X) / 2",
        "tanh(Y) + abs(X - 1)^1.5",
        "min(X, Y) + max(0.7, Y) / (1 + X^3)",
        "Y",
    ],
)
def test_a_large_system_follows_the_flow_whatever_its_rate_law(law):
    model = ReactionNetwork([f"a: 0 -> X; {law}", "X -> Y; 1.5", "2 Y -> 0; 0.5"], one_way=["a"])
    runs, flow = (simulate(model, [0.2, 1.0], 2.0, size=size, samples=5) for size in (5e4, math.inf))
    torch.testing.assert_close(runs.states, flow.states, atol=0.02, rtol=0)


@pytest.mark.parametrize(("sites", "boundary"), [(2, "periodic"), (5, "neumann"), ((3, 4), "periodic")])
def test_a_lattice_follows_its_flow_and_keeps_its_molecules(sites, boundary):
    model = ReactionNetwork(["A <-> B; 1, 0.5"], sites=sites, hopping={"A": 1, "B": 0.2}, boundary=boundary)
    start = torch.arange(2 * np.prod(sites)) ** 2 % 7 / 8
    runs, flow = (simulate(model, start, 1.0, size=size, samples=4) for size in (2e4, math.inf))
    torch.testing.assert_close(runs.states, flow.states, atol=0.02, rtol=0)
    assert runs.states[0].sum(-1).tolist() == pytest.approx([start.sum().item()] * 4, rel=1e-12)


def test_the_built_in_ring_follows_its_flow():
    model, start = models.Schlogl(sites=5, gamma=0.5), [0.5, 0.5, 1.6, 1.6, 2.0]
    runs, flow = (simulate(model, start, 0.5, size=size, samples=3) for size in (1e5, math.inf))
    torch.testing.assert_close(runs.states, flow.states, atol=0.02, rtol=0)


def test_threads_and_pauses_do_not_change_the_runs(monkeypatch):
    def run(seed):
        return simulate(models.Schlogl(sites=3), 1.0, 1.0, size=30, runs=4, seed=seed).states

    first = run(1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(gillespie, "_BUDGET", 100)
    assert torch.equal(run(1), first)
    assert not torch.equal(run(2), first)
    assert not torch.equal(first[0], first[1])


def test_an_interrupt_stops_an_endless_run():
    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(models.Schlogl(), 1.6, 1e9, size=1e4, callback=interrupt)


def test_correlated_noise_gives_the_covariance_of_a_linear_system():
    sigma = torch.tensor([[1, 0], [0.8, 0.6]], dtype=torch.float64)
    rates, shares = sigma.new_tensor([1, 2]), []
    model = torchmam.Diffusion(lambda x: -rates * x, sigma)
    runs = simulate(model, [1, 1], 1.0, size=4, runs=20000, samples=2, step=0.01, callback=shares.append)
    both = rates + rates[:, None]
    exact = sigma @ sigma.T * -torch.expm1(-both) / both / 4
    torch.testing.assert_close(runs.states[:, -1].T.cov(), exact, rtol=0.04, atol=0)
    torch.testing.assert_close(runs.states[:, -1].mean(0), torch.exp(-rates), rtol=0, atol=0.01)
    assert shares[-1] == 1


def test_a_stiff_field_gets_a_stable_step_and_the_noise_of_its_hamiltonian():
    model = torchmam.Field(lambda u, space: space.laplacian(u) - 4 * u, points=8, length=0.5, sigma=2.0)
    runs = simulate(model, 0.0, 0.2, size=10, runs=500, samples=2)
    assert runs.step <= 0.25 / (4 * 16**2)
    exact = 4 / (10 * 0.5) * -math.expm1(-1.6) / 8
    assert runs.states[:, -1].mean(-1).var().item() == pytest.approx(exact, rel=0.2)


def test_euler_is_seeded_first_order_and_leaves_the_global_generator_alone():
    def last(step, size=1e30, seed=0):
        return simulate(models.OrnsteinUhlenbeck(), 1, 1, size=size, step=step, samples=2, seed=seed).states[
            0, 1
        ]

    before = torch.get_rng_state()
    assert ((last(0.02) - 1 / math.e) / (last(0.01) - 1 / math.e)).item() == pytest.approx(2, abs=0.02)
    assert last(0.1, 1, seed=3) == last(0.1, 1, seed=3) != last(0.1, 1, seed=4)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (models.Schlogl(sites=1), {"step": 0.1}, "no time step"),
        (models.Schlogl(sites=1), {"size": 0}, "size"),
        (models.Schlogl(sites=1), {"size": 1e20}, "too many"),
        (models.Schlogl(sites=1), {"samples": 1}, "samples"),
        (models.Schlogl(sites=1), {"runs": 10**9}, "2 GB"),
        (models.Schlogl(sites=1), {"seed": -1}, "seed"),
        (models.SchloglField(), {}, "cannot be simulated"),
        (models.MaierStein(), {}, "2 variables"),
        (torchmam.Diffusion(lambda x: -(x**3)), {"step": 5, "samples": 2}, "pass a step below"),
        (torchmam.Diffusion(lambda x: -1 - x.sqrt()), {"size": math.inf}, "leaves the model"),
    ],
)
def test_bad_simulations_are_refused(model, options, message):
    with pytest.raises(torchmam.InputError, match=message):
        simulate(model, 1.0, 100.0, **{"size": 10} | options)


def test_a_rate_that_is_not_finite_is_reported():
    with pytest.raises(torchmam.InputError, match="NaN or infinite at time"):
        simulate(ReactionNetwork(["0 -> X; exp(X^2)"]), 1.0, 100.0, size=2)


def test_the_manual_runs():
    page, names = (Path(__file__).parents[3] / "docs/simulation.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert names["runs"].states.shape == (10, 51, 1)
    assert names["flow"].states[0, -1].item() == pytest.approx(2.5, abs=1e-3)
    assert names["found"].escaped.all()


def test_a_reaction_never_takes_a_molecule_that_is_not_there():
    runs = simulate(ReactionNetwork(["2 X -> 0; 3 * X / (0.1 + X)"]), 0.5, 50.0, size=10, runs=5)
    assert runs.states.min() == runs.states[:, -1].max() == pytest.approx(0.1)
