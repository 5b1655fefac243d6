"""Rates in state networks, scans and boundaries, from Python and from the command line."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import torch
from command_line import FILES, command, rows

import torchmam
from torchmam import Diffusion, InputError, Rate, plots
from torchmam._analysis.network import assembled
from torchmam._errors import TorchmamWarning

FORMAT1 = Path(__file__).parents[2] / "data" / "format1"
TILTED = Diffusion(lambda x, a, h: h + a * x - x**3 * (1 + 0.3 * x), parameters={"a": 1.0, "h": 0.0})
GUESSES = [[-1.2], [0.9]]
WELL_FILE = "parameters: {a: 1, h: 0}\ndrift: {x: h + a*x - x^3}\nsigma: 1"
KRAMERS = 2**0.5 / (2 * math.pi)


def exact_logs(h, noise, a=1.0):
    """Kramers' law up and down for `TILTED`."""
    drift = np.polynomial.Polynomial([h, a, 0, -1, -0.3])
    low, saddle, high = np.sort(drift.roots().real)[1:]
    slope, rise = drift.deriv(), -2 * drift.integ()
    return [
        math.log(math.sqrt(-slope(x) * slope(saddle)) / (2 * math.pi)) - (rise(saddle) - rise(x)) / noise
        for x in (low, high)
    ]


def exact_coexistence(noise, a=1.0):
    return scipy.optimize.brentq(lambda h: np.subtract(*exact_logs(h, noise, a)), 0, 0.25, xtol=1e-12)


@pytest.mark.slow
def test_passage_times_through_a_third_state():
    drift = -np.polynomial.Polynomial.fromroots([-2, -1, 0, 0.9, 2])
    model = Diffusion(lambda x: -(x + 2) * (x + 1) * x * (x - 0.9) * (x - 2))
    network, noise = torchmam.state_network(model, rates=True), 0.05
    x = np.linspace(-2.6, 2.6, 52001)
    density = np.exp(2 * (drift.integ()(x) - drift.integ()(2.0)) / noise)
    mass = scipy.integrate.cumulative_trapezoid(density, x, initial=0)
    time = 2 / noise * scipy.integrate.trapezoid((mass / density)[abs(x) <= 2], dx=x[1] - x[0])
    weights = np.bincount(np.digitize(x, [-1, 0.9]), density) / density.sum()
    assert network.log_passage_times(noise)[0, 2].item() == pytest.approx(math.log(time), abs=0.01)
    assert network.log_weights(noise).tolist() == pytest.approx(np.log(weights), abs=0.01)
    assert network.log_rates(noise)[0, 1] == network.rates[0].log(noise)
    assert network.potential.tolist() == pytest.approx(
        2 * (drift.integ()(2.0) - drift.integ()(np.array([-2, 0, 2]))), abs=1e-5
    )


def test_a_jump_without_a_law_is_left_out_only_if_it_is_too_rare_to_count():
    path = torchmam.load(FORMAT1 / "rate.npz").path

    def network(across):
        actions = {(0, 1): 1.0, (1, 0): 0.8, (1, 2): 1.0, (2, 1): 1.0, (0, 2): across}
        paths = {
            pair: dataclasses.replace(path, action=path.action.new_tensor(s)) for pair, s in actions.items()
        }
        law = {"prefactor": path.action.new_ones(()), "power": 0.0, "error_estimate": 0.0}
        rates = {pair: Rate(action=p.action, converged=pair != (0, 2), **law) for pair, p in paths.items()}
        return assembled(dict.fromkeys("abc", path.saddle), paths, rates)

    rare = network(1.3)
    assert rare.converged
    assert rare.log_rates(0.01)[0, 2].isnan()
    assert rare.log_passage_times(0.01)[0, 2].item() == pytest.approx(120)
    for across in (1.2, 1.1):
        with pytest.raises(torchmam.ConvergenceError, match="a to c has no rate"):
            network(across).log_weights(0.01)


def test_a_scan_has_rates_and_keeps_them_in_its_checkpoint(tmp_path, monkeypatch):
    options = {"states": GUESSES, "rates": True, "checkpoint": tmp_path / "scan.npz"}
    found = torchmam.scan(TILTED, {"h": [0.1, 0.0, 0.05, 0.9]}, **options)
    expected = [exact_logs(h, 0.02) for h in (0.1, 0.0, 0.05)]
    np.testing.assert_allclose(found.log_rates(0.02)[:3], expected, atol=3e-4)
    assert found.prefactor[3].isnan().all()
    assert found.table()[0]["down_prefactor"] == found.prefactor[0, 1]
    assert np.allclose(plots.scan(found).axes[1].lines[0].get_ydata()[:3], found.prefactor[[1, 2, 0], 0])
    with pytest.warns(TorchmamWarning, match="6 of the rates"):
        found.log_rates(5.0)
    monkeypatch.setattr("torchmam._analysis.diagrams.family.rate_or_reason", pytest.fail)
    resumed = torchmam.scan(TILTED, {"h": [0.1, 0.0, 0.05, 0.9]}, **options)
    torchmam.save(resumed, tmp_path / "done.npz")
    torch.testing.assert_close(
        torchmam.load(tmp_path / "done.npz").log_rates(0.02), found.log_rates(0.02), equal_nan=True
    )


def test_a_scan_marks_a_point_without_a_law_and_one_without_rates_says_so():
    model = Diffusion(lambda x, a: -a * x * (x**2 - 1) * (x**2 - 4), parameters={"a": 1.0})
    found = torchmam.scan(model, {"a": [1.0]}, rates=True)
    assert found.prefactor.isnan().all()
    assert "third state" in found.warnings[0]
    with pytest.raises(InputError, match="rates=True"):
        torchmam.scan(TILTED, {"h": [0.9]}, states=GUESSES).log_rates(0.1)


@pytest.mark.slow
def test_the_coexistence_line_at_a_finite_size():
    line = torchmam.transition_line(TILTED, "h", (0, 0.2), "a", [0.9, 1.0], states=GUESSES, noise=0.05)
    errors = line.coexistence - line.coexistence.new_tensor([exact_coexistence(0.05, a) for a in (0.9, 1.0)])
    assert (errors.abs() <= 3 * line.coexistence_error).all()
    assert (line.coexistence_error < 1e-4).all()
    assert ((line.coexistence - line.critical).abs() > 1e-3).all()
    assert any(
        np.array_equal(curve.get_ydata(), line.coexistence)
        for curve in plots.transition_line(line).axes[0].lines
    )


def test_a_coexistence_beyond_the_range_is_not_given():
    limit = exact_coexistence(1e-9)
    with pytest.warns(TorchmamWarning, match="widen the range"):
        found = torchmam.critical_value(TILTED, "h", (limit - 1e-3, limit + 1e-3), states=GUESSES, noise=0.05)
    assert found.value == pytest.approx(limit, abs=1e-5)
    assert math.isnan(found.coexistence)


@pytest.fixture
def well(tmp_path):
    (tmp_path / "well.yaml").write_text(WELL_FILE)
    return f"+model=diffusion model.file={tmp_path}/well.yaml"


def test_the_rates_task(well, tmp_path, capsys):
    content = command(f"{well} task=rates task.size=[1,10,2000]", tmp_path / "run")
    assert [row["prefactor"] for row in content["rates"]] == pytest.approx([KRAMERS] * 2, rel=1e-4)
    times = rows(tmp_path / "run" / "waiting_times.csv")
    assert float(times[1]["waiting_time"]) == pytest.approx(math.exp(5) / KRAMERS, rel=1e-4)
    assert [row["reliable"] for row in times[:3]] == ["false", "true", "true"]
    assert content["passage_times"][2]["log_weight"] == pytest.approx(-math.log(2), abs=1e-4)
    shown = capsys.readouterr()
    assert "8.753e+434" in shown.out  # exp(1000) / KRAMERS
    assert shown.err.count("too large for the barrier") == 2
    outcome = torchmam.load(tmp_path / "run").outcome
    (curve, *_) = plots.rates(outcome.rates[0]).axes[0].lines
    assert curve.get_ydata()[-1] == pytest.approx(math.exp(0.5 * curve.get_xdata()[-1]) / KRAMERS, rel=1e-4)


def test_the_rates_task_on_extinction_and_on_bad_input(well, tmp_path, capsys):
    content = command(
        f"+model=network model.file={FILES}/sis.yaml task=rates task.noise=0.01", tmp_path / "sis"
    )
    assert [(row["prefactor"], row["power"]) for row in content["rates"]] == [
        (0, 0),
        (pytest.approx(0.5 / math.sqrt(2 * math.pi), rel=1e-4), -0.5),
    ]
    command(f"{well} task=rates task.noise=0.1 task.size=10", tmp_path / "both", status=2)
    assert "not both" in capsys.readouterr().err


@pytest.mark.slow
def test_the_escape_figure_has_no_fitted_constant(well, tmp_path):
    content = command(f"{well} task=escape task.size=[5,6] task.runs=8 task.step=0.05", tmp_path)
    assert content["escape_times"][0]["predicted"] == pytest.approx(math.exp(2.5) / KRAMERS, rel=1e-4)
    run = torchmam.load(tmp_path)
    rate = torchmam.transition_rate(Diffusion(lambda x: x - x**3), -1, 1, path=run.transitions["low", "high"])
    (curve,) = (c for c in plots.escape_times(run.outcome, rate).axes[0].lines if "no fit" in c.get_label())
    np.testing.assert_allclose(curve.get_ydata(), np.exp(0.5 * curve.get_xdata()) / KRAMERS, rtol=1e-4)


@pytest.mark.parametrize(
    ("task", "key", "expected"),
    [
        ("scan task.values=[0] task.rates=true", "prefactor", [[[KRAMERS] * 2], [[2 * KRAMERS] * 2]]),
        ("boundary task.range=[-0.1,0.1] task.size=20", "coexistence", [0, 0]),
    ],
)
@pytest.mark.slow
def test_rates_survive_a_merge(task, key, expected, well, tmp_path):
    command(f"-m {well} model.parameters.a=1,2 task={task} task.parameter=h", tmp_path / "many")
    merged = command(f"task=merge task.runs={tmp_path}/many", tmp_path / "merged")
    np.testing.assert_allclose(np.squeeze(merged[key]), np.squeeze(expected), atol=5e-5)
