"""Prefactors with passive variables and with kinks, and laws that say when they fail."""

import pytest
import torch
from marks import slow_except

from problems import followers, kinked
from torchmam import Diffusion, Event, InputError, event_probability, transition_rate


@pytest.mark.parametrize("name", slow_except(followers.RATES, "maier-stein-3", "double-well-5"))
def test_followers_change_no_rate(name):
    problem, prefactor = followers.RATES[name]
    assert transition_rate(*problem()).prefactor.item() == pytest.approx(prefactor, rel=1e-4)


@pytest.mark.parametrize("width", slow_except([0.0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2], 0.0))
def test_rounding_a_kink_ever_more_finely_changes_no_prefactor(width):
    for law, (*problem, exact) in (
        (transition_rate, kinked.clamped(3, width)),
        (event_probability, kinked.stiffening(width)),
    ):
        assert law(*problem).prefactor.item() == pytest.approx(exact, rel=3e-4)


@pytest.mark.slow
def test_kinks_at_an_angle_to_the_variables():
    turn = torch.tensor([[0.8, 0.6], [-0.6, 0.8]], dtype=torch.float64)

    def drift(z):
        u, v = (z @ turn.T).unbind(-1)
        return torch.stack([(3 * u).clamp(-1, 1) - u, u.abs() - 1 - 2 * v], -1) @ turn

    rate = transition_rate(Diffusion(drift), -turn[0], turn[0])
    assert rate.prefactor.item() == pytest.approx(kinked.clamped(3)[3], rel=1e-4)


def test_a_horizon_that_leaves_time_to_cross_a_barrier_is_doubted_or_refused():
    """At a noise of 0.05 the law is 2.2 times the exact chance at a duration of 10."""
    problem = Diffusion(followers.double_well), [-1], Event(lambda x: x[:, 0], 0.5)
    law = event_probability(*problem, duration=10.0)
    assert ["transition_rate" in doubt for doubt in (*law.warnings, *law.doubts(0.05))] == [True, True]
    with pytest.raises(InputError, match="duration times the rate"):
        event_probability(*problem, duration=20.0)


@pytest.mark.parametrize("flux", slow_except([0.02, 0.1, 0.15, 0.2], 0.1))
def test_stommels_boxes(flux):
    *problem, exact = kinked.stommel(flux)
    assert transition_rate(*problem).prefactor.item() == pytest.approx(exact, rel=1e-4)
