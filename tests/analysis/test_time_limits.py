"""`max_seconds` of the analyses: what was reached is returned, and the rest can be had later."""

import math
import re

import numpy as np
import pytest
from clock import Clock

import torchmam
from problems import birth_death
from torchmam._analysis import network, state_search
from torchmam._analysis.diagrams import family

BOX = torchmam.models.Schlogl(sites=1)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def wells():
    """A new one, of whose flow nothing is known yet."""
    return torchmam.Diffusion(lambda x, h: x - x**3 + h, parameters={"h": 0.0})


@pytest.mark.parametrize(("cut", "call"), [("solve", 2), ("rate_or_reason", 4)])
def test_a_scan_leaves_points_unsolved_and_resumes(cut, call, clock, tmp_path):
    grid = {"lambda0": [0.78, 0.79, 0.8, 0.81]}
    options = {"checkpoint": tmp_path / "scan.npz", "rates": cut != "solve", "max_seconds": 5}
    clock.run_out_at(family, cut, call)
    found = torchmam.scan(BOX, grid, **options)
    assert found.status == ("converged", "unsolved", "unsolved", "unsolved")
    assert not found.converged
    assert "ran out of time" in found.message[1]
    found = torchmam.scan(BOX, grid, **options)
    assert found.converged
    assert found.prefactor is None or found.prefactor.isfinite().all()
    np.testing.assert_allclose(found.action, [birth_death.actions(x) for x in grid["lambda0"]], rtol=1e-5)


def test_a_scan_that_is_cut_off_among_its_states_does_not_say_that_there_are_none(clock):
    clock.run_out_at(family, "attractors_from", 2)
    assert torchmam.scan(wells(), {"h": [0, 0.1, 0.2]}, max_seconds=5).status == ("unsolved",) * 3


def test_a_critical_value_names_the_range_to_go_on_with(clock):
    found = torchmam.critical_value(wells(), "h", (-0.1, 0.3), callback=clock.run_out, max_seconds=5)
    assert (found.converged, found.error_estimate) == (False, math.inf)
    assert found.value == pytest.approx(0, abs=0.01)
    assert re.search(r"ran out of time.*range \(-0.1, 0.3\)", found.message)


def test_a_line_keeps_the_values_that_were_finished(clock):
    def report(sample):
        return sample.done == 1 and clock.run_out()

    line = torchmam.transition_line(
        BOX, "lambda0", (0.7, 0.9), "lambda2", [3.05, 3.1, 3.15], callback=report, max_seconds=5
    )
    assert line.status == ("unsolved", "converged", "unsolved")
    assert not line.converged
    assert line.critical[1].item() == pytest.approx(0.808279, abs=1e-5)


@pytest.mark.parametrize("cut", ["solve", "rate_along"])
def test_a_network_is_not_converged(cut, clock):
    clock.run_out_at(network, cut)
    found = torchmam.state_network(wells(), rates=True, max_seconds=5)
    assert not found.converged
    assert "ran out of time" in found.message


def test_the_states_so_far_are_returned_and_no_cycle_is_an_error(clock):
    model = wells()
    clock.run_out_at(state_search.Search, "_around")
    found = torchmam.stable_states(model, max_seconds=5)
    assert (list(found), found.converged) == (["low", "high"], False)
    assert "ran out of time" in found.message
    assert torchmam.stable_states(model).connections == (("low", "high"),)
    clock.run_out_at(state_search, "attractor_of")
    with pytest.raises(torchmam.ConvergenceError, match="ran out of time"):
        torchmam.limit_cycle(model, [1], max_seconds=5)
