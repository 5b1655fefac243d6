"""Critical values and transition lines, against quadrature and symmetry."""

import math

import numpy as np
import pytest
import torch

import torchmam
from problems import birth_death
from torchmam import models

BOX = models.Schlogl(sites=1)


@pytest.mark.parametrize("bounds", [(0.78, 0.83), (5, 0), (0.79, 1.0)])
def test_the_critical_value_is_within_its_error_even_if_most_of_the_range_has_one_state(bounds):
    samples = []
    found = torchmam.critical_value(BOX, "lambda0", bounds, callback=samples.append)
    exact = birth_death.critical_lambda0()
    assert abs(found.value - exact) <= found.error_estimate < 1e-6
    assert (found.below, found.above) == ("low", "high")
    gaps = [np.subtract(*birth_death.actions(exact + step)) for step in (-1e-6, 1e-6)]
    assert found.slope == pytest.approx((gaps[1] - gaps[0]) / 2e-6, rel=1e-4)
    assert found.up.action.item() == pytest.approx(birth_death.actions(exact)[0], rel=5e-5)
    assert len(samples) == len(found.table()) <= 6


def test_a_crossing_is_found_between_ends_of_one_sign():
    model = torchmam.Diffusion(lambda x, a: x - x**3 + 0.2 * (a * a - 0.1), parameters={"a": 0.0})
    found = torchmam.critical_value(model, "a", (-0.4, 1.2), states=[[-1], [1]])
    assert abs(abs(found.value) - 0.1**0.5) <= found.error_estimate


@pytest.mark.slow
def test_a_flat_gap_does_not_throw_newton_off():
    model = torchmam.Diffusion(lambda x, a: x - x**3 + 0.2 * torch.tanh(a - 7 + 0 * x), parameters={"a": 0.0})
    found = torchmam.critical_value(model, "a", (-20, 20), states=[[-1], [1]])
    assert abs(found.value - 7) <= found.error_estimate < 1e-3


@pytest.mark.parametrize(
    ("model", "parameter", "bounds", "cause"),
    [
        (BOX, "lambda0", (0.76, 0.78), r"no crossing for lambda0 in \[0.76, 0.78\]: the low state is"),
        (BOX, "lambda0", (0.82, 2), "high state is the stable phase.*two states exist only"),
        (BOX, "lambda0", (2, 3), "does not have two stable states"),
        (BOX, "gamma", (1, 3), "no crossing"),
        (models.MaierStein(), "beta", (1, 10), "symmetry"),
    ],
)
def test_a_range_without_a_crossing_says_why(model, parameter, bounds, cause):
    with pytest.raises(torchmam.StatesError, match=cause):
        torchmam.critical_value(model, parameter, bounds)


def test_solves_that_fail_raise_with_their_remedy():
    with pytest.raises(torchmam.ConvergenceError, match="max_steps") as caught:
        torchmam.critical_value(models.Toy(), "nu", (0.5, 1.5), solver=torchmam.Newton(max_steps=1))
    assert not caught.value.result.converged


@pytest.mark.parametrize("bounds", [(1, 1), (1, 2, 3), 1, (0, math.inf), (-1, 1), "ab"])
def test_a_bad_range_is_refused(bounds):
    with pytest.raises(torchmam.InputError, match=r"range|negative"):
        torchmam.critical_value(BOX, "lambda0", bounds)


def test_the_line_is_exact_and_ends_where_bistability_does():
    values, samples = [3.2, 3.15, 3.1, 3.05, 3.0, 2.9], []
    line = torchmam.transition_line(BOX, "lambda0", (0.3, 1), "lambda2", values, callback=samples.append)
    assert line.status == ("converged",) * 5 + ("no crossing",)
    assert line.converged
    assert line.critical[-1].isnan()
    exact = torch.tensor([birth_death.critical_lambda0(value) for value in values[:5]], dtype=torch.float64)
    assert ((line.critical[:5] - exact).abs() <= line.error_estimate[:5]).all()
    slope = (birth_death.critical_lambda0(3.1001) - birth_death.critical_lambda0(3.0999)) / 2e-4
    assert line.slope[2].item() == pytest.approx(slope, rel=1e-4)
    assert line.action[2].item() == pytest.approx(birth_death.actions(exact[2].item())[0], rel=1e-5)
    assert [row["lambda2"] for row in line.table()] == values
    assert (samples[-1].done, samples[-1].total) == (6, 6)


@pytest.mark.slow
def test_the_line_stays_antisymmetric_through_changes_of_mechanism():
    """Going up, the path is flat at kappa = -0.6 and nucleated from -0.4, where a warm start stays flat."""
    model, values = models.GinzburgLandauTwoSite(), np.linspace(-0.6, 0.6, 7)
    line = torchmam.transition_line(model, "h", (-1, 1), "kappa", values, tolerance=1e-4)
    error = line.error_estimate + line.error_estimate.flip(0)
    assert ((line.critical + line.critical.flip(0)).abs() <= error).all()
    assert error.max() < 1e-4


def test_a_line_needs_a_crossing_and_two_parameters():
    with pytest.raises(torchmam.StatesError, match="no value of lambda2"):
        torchmam.transition_line(BOX, "lambda0", (2, 3), "lambda2", [3.0, 3.1])
    with pytest.raises(torchmam.InputError, match="two different"):
        torchmam.transition_line(BOX, "lambda0", (0.5, 1), "lambda0", [0.8])
