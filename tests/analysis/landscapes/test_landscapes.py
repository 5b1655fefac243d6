"""Maps of the quasipotential against closed forms and path solves."""

import dataclasses
import io
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from command_line import command, rows

import torchmam
from problems import landscapes as known
from torchmam import InputError, models, plots
from torchmam._analysis.landscapes.interpolation import at_points, on_grid

RING = torchmam.Diffusion(known.ring)
BARRIER = 0.3400414  # of Maier-Stein at beta 10


def square(points, reach=1.0):
    return (np.linspace(-reach, reach, points),) * 2


@pytest.fixture(scope="module")
def manual():
    """What the examples of the manual's page define."""
    text = (Path(__file__).parents[3] / "docs" / "landscapes.md").read_text(encoding="utf-8")
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    return names


@pytest.mark.slow
def test_a_rotating_drift_with_skewed_noise_converges_in_second_order_or_better():
    model = known.rotating(known.bowl, 3.0, known.skewed)
    coarse, fine = (torchmam.quasipotential(model, square(n), states=[[0, 0]]) for n in (65, 129))
    errors = [known.relative_error(found, known.bowl) for found in (coarse, fine)]
    assert errors[1] < 1e-3
    assert math.log2(errors[0] / errors[1]) > 1.5
    assert errors[1] * fine.value.max() < fine.error_estimate
    points = known.points_of(fine)
    for found, exact in (
        (fine.momentum, known.gradient(known.bowl, points)),
        (fine.circulating_part, known.circulation(known.bowl, 3.0, points)),
        (fine.gradient_part + fine.circulating_part, model.drift(points)),
    ):
        assert (found - exact).abs().max() < 5e-3 * exact.abs().max()


def test_unequal_wells_are_joined_on_an_uneven_grid_that_holds_only_one():
    grid = (np.array([1.3, 0.2, 0.9, -0.3]), np.array([0.0, 0.6, 0.25]))
    model = known.rotating(known.wells, 1.0)
    found = torchmam.quasipotential(model, grid, tolerance=5e-3)
    assert (found.value.shape, found.value.min(), found.converged) == ((4, 3), 0, True)
    assert known.relative_error(found, known.wells) < 1e-3
    depths = known.wells(torch.stack(list(found.attractors.values())))
    assert found.levels.diff().item() == pytest.approx(depths.diff().item(), rel=1e-3)


def test_maier_stein_has_the_action_at_its_saddle_and_the_path_that_leaves_the_axis(manual):
    found, model = manual["landscape"], manual["model"]
    assert found.converged
    assert [found.at([0, 0]), found.barriers[0, 1], found.barriers[1, 0]] == pytest.approx(
        [BARRIER] * 3, 1e-3
    )
    x = known.points_of(found)[..., 0]
    assert (found.basin == (x > 0))[x.abs() > 1e-9].all()
    path = found.path([-0.2, 0.3])
    solved = torchmam.minimize_action(model, path[0], path[-1], initial=path)
    assert path[0].tolist() == pytest.approx([-1, 0])
    assert found.at([-0.2, 0.3]).item() == pytest.approx(solved.action.item(), rel=1e-3)
    assert torch.cdist(solved.path, path).amin(1).max() < 0.02
    with pytest.raises(InputError, match="covers x only"):
        found.at([9, 0])


def test_the_manual_s_other_examples_give_their_stated_values(manual):
    assert manual["found"].value.tolist() == pytest.approx([0.0648, 0.2454], abs=1e-4)
    assert manual["passage"].mean_time == pytest.approx(
        1.043 * math.pi * math.sqrt(2) * math.exp(10), rel=1e-3
    )


def test_a_stored_map_gives_the_same_paths_and_figures(manual, tmp_path):
    torchmam.save(manual["landscape"], tmp_path / "map.npz")
    loaded = torchmam.load(tmp_path / "map.npz")
    assert torch.equal(loaded.path([0, 0], "high"), manual["landscape"].path([0, 0], "high"))
    drawn = [line.get_xydata() for line in plots.quasipotential(loaded).axes[0].lines]
    assert [line[[0, -1], 0].round(6).tolist() for line in drawn[:2]] == [[-1, 0], [1, 0]]
    coarse = dataclasses.replace(
        loaded, axes=tuple(a[::8] for a in loaded.axes), value=loaded.value[::8, ::8]
    )
    plots.surface(coarse, paths=[]).savefig(file := io.BytesIO(), format="pdf")
    assert file.getvalue().startswith(b"%PDF")


@pytest.mark.slow
def test_the_map_from_a_cycle():
    found = torchmam.quasipotential(RING, square(65, 1.4), start=[0.5, 0])
    assert found.start == "cycle"
    assert (found.value - known.ring_potential(known.points_of(found))).abs().max() < 1e-3 * found.value.max()
    assert found.path([1.3, 0])[0].norm() == pytest.approx(1)


def test_detailed_balance_under_a_conservation_law_gives_the_relative_entropy():
    model = torchmam.ReactionNetwork(known.TRIANGLE, species={"A": 6, "B": 0, "C": 0})
    grid = (np.linspace(0, 3, 41), np.linspace(0, 5, 41))
    found = torchmam.quasipotential(model, grid, variables=["A", "C"])
    total = known.points_of(found).sum(-1)
    assert (found.value.isinf() == (total > 6 + 1e-9)).all()
    exact = known.relative_entropy(np.array([1, 3, 2]), 6)(known.points_of(found))
    assert (found.value - exact + exact[total < 6].min())[total < 5.3].abs().max() < 1e-3 * exact[
        total < 6
    ].max()
    inner = (known.points_of(found) > 0.3).all(-1) & (total < 5)
    assert found.circulating_part[inner].abs().max() < 1e-2 * found.gradient_part[inner].abs().max()


def test_a_conservation_law_may_leave_one_variable():
    model = torchmam.ReactionNetwork(["A <-> B; 2, 1"], species={"A": 3, "B": 0})
    found = torchmam.quasipotential(model, [0, 1, 2.5])
    exact = known.relative_entropy(np.array([1, 2]), 3)(found.x[:, None])
    np.testing.assert_allclose(found.value, exact, atol=1e-8)


def test_three_variables():
    grid = (np.linspace(0.3, 1.4, 25), np.linspace(-0.6, 0.6, 25), np.linspace(-0.6, 0.6, 25))
    model = torchmam.Diffusion(lambda x: torch.linalg.cross(x.cos(), x) - x * (1 + x.square().sum(-1, True)))
    found = torchmam.quasipotential(model, grid, states=[[0, 0, 0]])
    assert known.relative_error(found, lambda x: (r := x.square().sum(-1)) + r**2 / 2) < 1e-2


def test_interpolation_is_cubic_and_keeps_a_ridge_sharp():
    axes, targets = (
        (np.linspace(0, 1, 21) ** 1.3, np.linspace(0, 1, 9)),
        (np.linspace(0, 1, 50), np.array([0.3])),
    )
    for function, error in ((lambda x, y: x**3 * y, 1e-4), (lambda x, y: np.minimum(x, 1 - x) + y, 1e-14)):
        values, exact = function(axes[0][:, None], axes[1]), function(targets[0], 0.3)
        np.testing.assert_allclose(on_grid(axes, values, targets)[:, 0], exact, atol=error)
        points = np.stack([targets[0], np.full(50, 0.3)], -1)
        np.testing.assert_allclose(at_points(axes, values, points), exact, atol=error)


def test_a_plane_of_observables_of_a_linear_system_has_the_marginal_covariance():
    from scipy.linalg import solve_continuous_lyapunov

    matrix = torch.tensor([[-1, 1, 0, 0], [-1, -1, 0.5, 0], [0, 0, -2, 1], [0.3, 0, -1, -1]]).double()
    model, rows_ = torchmam.Diffusion(lambda x: x @ matrix.T), np.array([[1, 0, 0, 0], [0, 0, 1, 1]])
    observables = (0, lambda x: (x[..., 2] + x[..., 3]).exp())
    found = torchmam.quasipotential_at(model, ([1.0], [0.5, 2.0]), observables=observables, start=[0] * 4)
    spread = rows_ @ solve_continuous_lyapunov(matrix.numpy(), -np.eye(4)) @ rows_.T
    exact = [y @ np.linalg.solve(spread, y) / 2 for y in np.array([[1, math.log(0.5)], [1, math.log(2)]])]
    assert found.converged
    assert found.value[0].tolist() == pytest.approx(exact, rel=2e-4)


def test_chosen_points_lie_on_the_global_landscape():
    points = torch.tensor([[-0.6, 0.3], [0.9, 0.0]]).double()
    found = torchmam.quasipotential_at(known.rotating(known.wells, 1.0), points, states=[[-1, 0], [1, 0]])
    assert found.origin.tolist() == [0, 1]
    assert found.value.diff().item() == pytest.approx(known.wells(points).diff().item(), rel=1e-4)


@pytest.mark.slow
def test_chosen_points_from_a_cycle():
    found = torchmam.quasipotential_at(RING, [1.2, 0], start=[0.5, 0])
    assert found.value.item() == pytest.approx(0.44**2 / 2, rel=1e-4)


def test_the_task_maps_from_a_state(tmp_path):
    line = "+model=maier_stein model.beta=1 task=quasipotential start=high tolerance=0.05 task.points=33"
    content = command(f"{line} task.range=[[-1,1],[-0.5,0.5]]", tmp_path)
    table = {(row["x"], row["y"]): row for row in rows(tmp_path / "quasipotential.csv")}
    assert content["levels"] == pytest.approx([0.5, 0], abs=5e-3)
    assert float(table["0.5", "0.0"]["quasipotential"]) == pytest.approx(0.5 * 0.75**2, rel=1e-2)
    assert table["0.5", "0.0"]["basin"] == "high"


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (models.MaierStein(), {"x": [0, 1]}, "one list of points for each"),
        (models.MaierStein(), {"x": np.meshgrid([0, 1], [0, 1])}, "no meshgrid"),
        (models.MaierStein(), {"start": "middle"}, "names no attractor"),
        (models.MaierStein(), {"variables": ["x", "x"]}, "independent"),
        (torchmam.Diffusion(lambda x: -x, [1, 0]), {"states": [[0, 0]]}, "degenerate"),
        (torchmam.Diffusion(lambda x, t: t.sin() - x, period=6.0), {"x": square(3)}, "forced"),
        (torchmam.Diffusion(lambda x: -x.sin(), angles=[0]), {"x": square(3)}, "angles"),
        (torchmam.ReactionNetwork(known.DIMERS), {"x": square(3), "states": [[1, 2]]}, "negative"),
    ],
)
def test_bad_input_to_a_map(model, options, cause):
    with pytest.raises(InputError, match=cause):
        torchmam.quasipotential(model, **options)
