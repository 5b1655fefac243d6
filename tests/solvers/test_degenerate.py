"""Noise that misses some variables, down to one noise in many."""

import math

import pytest

from problems.cycles import REFERENCES, assert_solves
from problems.families import one_noise
from torchmam import Diffusion, Newton, minimize_action


@pytest.mark.parametrize("seed", range(8))
def test_one_noise_gives_the_controllability_gramian(seed):
    assert_solves(one_noise(seed), 1e-5)


@pytest.mark.slow
def test_weak_friction_takes_all_its_turns():
    result = assert_solves(REFERENCES["kramers 0.02"](), 1e-5)
    climb = result.path[result.momentum.any(-1)]
    assert (climb[1:, 1] * climb[:-1, 1] < 0).sum() > 150


@pytest.mark.slow
def test_one_noise_tips_an_ocean_of_four_boxes_both_ways():
    assert minimize_action(*REFERENCES["ocean high"]()[:3]).action == pytest.approx(0.0815, abs=5e-5)
    assert_solves(REFERENCES["ocean low"](), bound=True)


def test_a_variable_that_only_the_nonlinear_terms_drive_is_reached():
    """The path of x alone, whose square y then follows."""
    model = Diffusion(lambda z: (-z[:, 0], z[:, 0] ** 2 - z[:, 1]), [1.0, 0.0])
    assert minimize_action(model, [0, 0], [1, 1 / 3]).action == pytest.approx(1, rel=1e-5)


def test_a_stall_is_never_a_number_nor_a_verdict():
    model = Diffusion(lambda z: -z, [1.0, 0.0])
    result = minimize_action(model, [0, 0], [1, 1], check=False, solver=Newton(max_steps=60))
    assert not result.converged
    assert math.isfinite(result.action)
    assert "impossible" not in result.message
