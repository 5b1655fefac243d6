"""Scans: exact values, changes of mechanism, failures and resuming."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.optimize
import torch

import torchmam
from problems import birth_death
from torchmam import models
from torchmam._analysis.diagrams import family
from torchmam._analysis.diagrams import scan as scanning

BOX = models.Schlogl(sites=1)


@pytest.fixture
def problems(monkeypatch):
    """Every problem that reaches the solver."""
    seen, solve = [], family.solve
    monkeypatch.setattr(family, "solve", lambda batch, *rest: seen.extend(batch) or solve(batch, *rest))
    return seen


def test_a_grid_of_two_parameters_has_exact_actions_and_marks_single_states():
    grid = {"lambda2": [3.15, 3.05, 3.1], "lambda0": np.linspace(0.6, 0.95, 15)}
    samples = []
    found = torchmam.scan(BOX, grid, callback=samples.append)
    assert found.shape == (3, 15)
    assert found.converged
    assert found.fixed == {"gamma": 12.0, "lambda1": 2.9, "lambda3": 1.0}
    for row, states in zip(found.table(), found.states.flatten(0, 1), strict=True):
        points = birth_death.fixed_points(row["lambda0"], row["lambda2"])
        if len(points) == 1:
            assert (row["status"], row["phase"]) == ("one state", "low" if points[0] < 1 else "high")
            assert math.isnan(row["up"])
            assert states[int(points[0] > 1)].item() == pytest.approx(points[0])
        else:
            up, down = birth_death.actions(row["lambda0"], row["lambda2"])
            assert (row["up"], row["down"]) == pytest.approx((up, down), rel=1e-5)
            assert (row["status"], row["phase"]) == ("converged", "low" if up > down else "high")
    assert set(found.status) == {"converged", "one state"}
    assert (samples[-1].done, samples[-1].total) == (45, 45)


def test_maier_stein_bends_and_most_points_start_warm(problems):
    found = torchmam.scan(models.MaierStein(), {"beta": np.linspace(1, 10, 37)})
    assert found.up[:13].tolist() == pytest.approx([0.5] * 13, rel=1e-5)
    assert found.up[[16, 36]].tolist() == pytest.approx([0.48306971, 0.34004140], rel=1e-5)
    assert set(found.phase) == {"both"}
    assert sum(problem.explore for problem in problems) < 0.35 * 2 * 37


def two_passes(point, c):
    """Down the gradient of (x^2 + y^2 - 1)^2 + y^2 / 2 + c y^3, with a pass each side of the origin."""
    x, y = point.unbind(-1)
    radial = 4 * (x * x + y * y - 1)
    return -torch.stack([radial * x, radial * y + y + 3 * c * y * y], -1)


@pytest.mark.slow
def test_a_warm_start_does_not_hide_a_lower_channel(monkeypatch):
    solve = family.solve  # without the other minima, only comparing neighbours can reveal the change
    monkeypatch.setattr(
        family, "solve", lambda *args: [dataclasses.replace(r, local_minima=()) for r in solve(*args)]
    )
    values = np.linspace(-0.0375, 0.1425, 37)
    model = torchmam.Diffusion(two_passes, parameters={"c": 0.0})
    found = torchmam.scan(model, {"c": values}, states=[[-1, 0], [1, 0]])

    def barrier(c):
        height = np.polynomial.Polynomial([1, 0, -1.5, -abs(c), 1])
        return 2 * scipy.optimize.minimize_scalar(height, (0.5, 0.9, 1.5)).fun

    assert found.up.tolist() == pytest.approx([barrier(c) for c in values], rel=1e-5)
    assert found.saddle[:, 0, 1].sign().tolist() == (-np.sign(values)).tolist()


@pytest.mark.slow
def test_the_change_from_nucleated_to_flat_is_where_cold_solves_put_it():
    model, grid = models.GinzburgLandauTwoSite(h=-0.13), {"diffusivity": np.linspace(0.036, 0.06, 7)}
    warm, cold = (torchmam.scan(model, grid, tolerance=1e-4, warm_start=flag) for flag in (True, False))
    torch.testing.assert_close(warm.action, cold.action, rtol=2e-4, atol=0)
    flat = (warm.saddle[:, 1].diff().abs() < 1e-4).flatten().tolist()
    assert flat == sorted(flat)
    assert (flat[0], flat[-1]) == (False, True)


def test_a_point_that_raises_or_does_not_converge_stops_nothing(monkeypatch):
    solve = family.solve

    def unreliable(batch, *rest):
        values = [problem.model.parameters["lambda0"] for problem in batch]
        if 0.78 in values:
            raise torch.linalg.LinAlgError("no factor")
        spoilt = {"converged": False, "message": "gave up"}
        results = zip(solve(batch, *rest), values, strict=True)
        return [dataclasses.replace(r, **spoilt) if value == 0.8 else r for r, value in results]

    monkeypatch.setattr(family, "solve", unreliable)
    found = torchmam.scan(BOX, {"lambda0": [0.78, 0.79, 0.8, 0.81]})
    assert found.status == ("failed", "converged", "failed", "converged")
    assert not found.converged
    assert "no factor" in found.message[0]
    assert "gave up" in found.message[2]
    assert found.up.isnan().tolist() == [True, False, True, False]
    assert found.action[1].tolist() == pytest.approx(birth_death.actions(0.79), rel=1e-5)


def test_an_interrupted_scan_resumes_without_repeating_a_point(tmp_path, problems):
    grid, path = {"lambda0": np.linspace(0.78, 0.82, 9)}, tmp_path / "scan.npz"

    def interrupt(sample):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        torchmam.scan(BOX, grid, checkpoint=path, callback=interrupt)
    before = {problem.model.parameters["lambda0"] for problem in problems}
    problems.clear()
    found = torchmam.scan(BOX, grid, checkpoint=path)
    after = {problem.model.parameters["lambda0"] for problem in problems}
    assert before
    assert after == set(grid["lambda0"]) - before
    np.testing.assert_allclose(found.action, [birth_death.actions(x) for x in grid["lambda0"]], rtol=1e-5)
    problems.clear()
    again = torchmam.scan(BOX, grid, checkpoint=path)
    assert problems == []
    assert torch.equal(again.saddle, found.saddle)
    with pytest.raises(torchmam.InputError, match="another problem"):
        torchmam.scan(BOX.with_parameters(lambda2=3.101), grid, checkpoint=path)


def test_a_scan_that_can_keep_no_paths_still_finishes(monkeypatch):
    monkeypatch.setattr(scanning, "_KEPT_NUMBERS", 0)
    found = torchmam.scan(BOX, {"lambda0": [0.79, 0.8, 0.81]})
    assert found.action[1].tolist() == pytest.approx(birth_death.actions(), rel=1e-5)


def test_the_states_of_a_users_model_are_found_and_followed(tmp_path):
    tilt = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    model = torchmam.Diffusion(lambda x, h: x - x**3 + h.clone(), parameters={"h": tilt})
    found = torchmam.scan(model, {"h": [-0.6, -0.2, 0, 0.2, 0.6]})
    assert found.phase == ("low", "low", "both", "high", "high")
    assert found.action[2].tolist() == pytest.approx([0.5, 0.5], rel=1e-5)
    torchmam.save(found, tmp_path / "scan.npz")
    assert repr(torchmam.load(tmp_path / "scan.npz").table()) == repr(found.table())


@pytest.mark.parametrize(
    ("grid", "options", "cause"),
    [
        ([0.7, 0.8], {}, "one or two parameters"),
        ({"lambda0": [1], "lambda1": [1], "lambda2": [1]}, {}, "one or two parameters"),
        ({"lamda0": [0.8]}, {}, "unknown parameter 'lamda0'"),
        ({"lambda0": []}, {}, "at least one"),
        ({"lambda0": [0.8, 0.8]}, {}, "differ"),
        ({"lambda0": [0.8, math.nan]}, {}, "NaN"),
        ({"lambda0": [0.8, -1]}, {}, "negative"),
        ({"lambda0": np.arange(2000), "gamma": np.arange(2000)}, {}, "at most"),
        ({"lambda0": [0.8]}, {"solver": "bfgs"}, "unknown solver"),
        ({"lambda0": [0.8]}, {"states": [[1, 2], [3, 4]]}, "1 variables"),
    ],
)
def test_bad_input_names_its_cause(grid, options, cause):
    with pytest.raises(torchmam.InputError, match=cause):
        torchmam.scan(BOX, grid, **options)
