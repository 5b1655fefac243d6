"""Systems with too many variables for dense blocks, against exact answers."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from test_device import Copies, Operations, solved_beside_meta

import torchmam
from problems import large
from problems.references import down, up
from torchmam import InputError, Newton, _memory, minimize_action, models
from torchmam._dynamics.graph import flow_graphs
from torchmam._dynamics.system import System
from torchmam._numerics.krylov import gmres
from torchmam._solvers.newton.krylov import hessian, products


def assert_exact(result, action, tolerance=1e-5):
    """Within the tolerance, and within three times its own estimate but for the reference's digits."""
    error = abs(result.action.item() - action)
    assert (result.solver, result.converged) == ("newton", True)
    assert error < tolerance * action
    assert error < 3 * result.error_estimate + 5e-7 * action
    assert result.error_estimate < 1e-5 * action


def assert_barrier(model, start, result, tilt=0.2):
    assert (result.unstable_directions, result.warnings) == (1, ())
    assert model.drift(result.saddle).abs().max() < 1e-6
    assert_exact(
        result, large.free_energy(model, result.saddle, tilt) - large.free_energy(model, start, tilt)
    )


@pytest.fixture(scope="module")
def torus():
    model, low, high = large.allen_cahn((24, 24), 15.0, tilt=0.25)
    return model, low, high, minimize_action(model, low, high)


def test_a_long_ring_needs_one_nucleus():
    result = minimize_action(*up(models.Schlogl(gamma=4.0, sites=400), 0)[:3])
    assert_exact(result, 0.1613027)
    assert result.unstable_directions == 1


@pytest.mark.slow
def test_driving_fronts_against_the_flow_costs_in_proportion_to_the_length():
    per_site = (0.3187997 - 0.2696344) / 20
    assert_exact(
        minimize_action(*down(models.Schlogl(gamma=4.0, sites=270), 0)[:3]), 0.3187997 + 170 * per_site
    )


@pytest.mark.slow
def test_allen_cahn_in_the_plane():
    model, low, high = large.allen_cahn((64, 64), 20.0)
    result = minimize_action(model, low, high)
    assert_exact(result, 5.340070)
    assert_barrier(model, low, result)


@pytest.mark.slow
def test_the_way_back_in_the_plane_climbs_to_the_same_nucleus(torus):
    model, low, high, onward = torus
    assert_barrier(model, low, onward, 0.25)
    rise = large.free_energy(model, low, 0.25) - large.free_energy(model, high, 0.25)
    assert_exact(minimize_action(model, high, low), onward.action.item() + rise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("boundary", "points", "length"), [("periodic", (10, 10, 10), 7.5), ("neumann", (9, 8, 7), 7.0)]
)
def test_three_dimensions(boundary, points, length):
    model, low, high = large.allen_cahn(points, length, tilt=0.32, boundary=boundary)
    assert_barrier(model, low, minimize_action(model, low, high), 0.32)


@pytest.mark.slow
def test_an_orthogonal_drift_changes_the_path_but_not_the_action():
    model, low, high = large.allen_cahn((80,), 40.0, twist=large.stirred)
    assert_exact(minimize_action(model, low, high), 0.6148150)


def test_two_components_that_turn_into_each_other():
    assert_exact(minimize_action(*large.rotating_pair((150,), 75.0)), 0.6148150)


@pytest.mark.slow
def test_a_nucleus_that_travels_is_no_fixed_point_but_still_the_route():
    model, low, high = large.allen_cahn((40,), 20.0, twist=lambda u, _, space: 0.1 * space.derivative(u))
    result = minimize_action(model, low, high, tolerance=1e-3)
    assert result.action.item() == pytest.approx(0.6148150, rel=2e-3)
    assert result.saddle is None


@pytest.mark.slow
def test_a_lattice_of_reactions_one_cell_wide_is_a_ring():
    model, low, high = large.schlogl_lattice((100, 3), 4.0)
    assert_exact(minimize_action(model, low, high), 3 * 0.1613027)


@pytest.mark.slow
def test_a_barrier_with_two_unstable_directions_is_left_for_a_lower_one():
    result = minimize_action(*large.ginzburg_landau((24, 24)), tolerance=1e-3)
    assert result.unstable_directions == 1
    assert result.action < 0.95 * 0.05161


def test_a_neural_drift_with_no_grid():
    case = large.neural(300)
    assert_exact(minimize_action(*case[:3]), case.action)


@pytest.mark.slow
def test_units_on_a_graph():
    model, low, high, potential = large.units_on_a_graph(260, shortcuts=0.0, disorder=0.0)
    result = minimize_action(model, low, high)
    assert result.unstable_directions == 1
    assert_exact(result, potential(result.saddle) - potential(low))


@pytest.mark.parametrize(("beta", "action"), [(3.0, 0.5), (5.0, 0.48306971)])
def test_a_symmetric_path_is_left_if_it_is_no_minimum(beta, action):
    assert_exact(minimize_action(*large.maier_stein_field(40, beta)), action)


@pytest.mark.parametrize("conserved", [False, True])
def test_a_linear_field_at_a_fixed_duration(conserved):
    """Each wave is an Ornstein-Uhlenbeck process with its own rate and noise."""
    points, duration = 20, 0.4
    model = torchmam.Field(
        lambda u, space: space.laplacian(u) - (0 if conserved else u),
        points=(points, points),
        length=2 * math.pi,
        conserved=conserved,
        spectrum=lambda k: 1 / (1 + k * k),
    )
    x, y = torch.meshgrid(*model.coordinates, indexing="ij")
    dx, action = 2 * math.pi / points, 0.0
    for kx, ky in ((1, 0), (1, 2)):
        stencil = sum((2 * math.sin(k * dx / 2) / dx) ** 2 for k in (kx, ky))
        rate, noise = stencil + (not conserved), (stencil if conserved else 1) / (1 + kx**2 + ky**2)
        action += 2 * math.pi**2 * rate / (noise * -math.expm1(-2 * rate * duration))
    assert_exact(minimize_action(model, 0.0, x.cos() + (x + 2 * y).sin(), duration=duration), action)


@pytest.mark.slow
def test_sensitivities_scans_and_boundaries_at_size():
    def drift(u, space, tilt):
        return space.laplacian(u) + u - u**3 + tilt

    model = torchmam.Field(drift, points=(17, 17), length=5.0, sigma=2**0.5, parameters={"tilt": 0.05})
    low, high = torchmam.stable_states(model, saddles=False).values()
    result = minimize_action(model, low, high)
    slope = -(result.saddle - low).sum().item() * model._weight  # of the free energy
    assert torchmam.sensitivities(model, result)["tilt"].item() == pytest.approx(slope, rel=1e-4)
    scan = torchmam.scan(model, {"tilt": [0.04, 0.05]})
    assert scan.action[1, 0] == pytest.approx(result.action.item(), rel=2e-5)
    assert abs(torchmam.critical_value(model, "tilt", (-0.03, 0.05)).value) < 1e-5


def test_a_checkpoint_resumes_without_a_search(torus, tmp_path):
    model, low, high, whole = torus

    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimize_action(model, low, high, checkpoint=tmp_path / "live.npz", callback=stop)
    fresh = model.with_parameters()
    assert_exact(minimize_action(fresh, low, high, checkpoint=tmp_path / "live.npz"), whole.action.item())
    assert flow_graphs(System([fresh], low), low[None], [fresh])[0].searches == {}


def test_states_that_are_not_uniform_come_from_guesses():
    model = torchmam.Field(
        lambda u, space: space.laplacian(u) + u - u**3 + 0.1 * torch.cos(space.x),
        points=(48, 48),
        length=2 * math.pi,
    )
    low, high = torchmam.stable_states(model, [-1.0, 1.0], saddles=False).values()
    assert max(model.drift(state).abs().max() for state in (low, high)) < 1e-7
    assert low.max() < -0.9 < 0.9 < high.min()


def test_a_large_solve_stays_on_its_device_and_forms_no_square_block(torus):
    model, low, high, _ = torus
    with Operations() as seen:
        result = solved_beside_meta(
            (model.with_parameters(), low, high), tolerance=1e-2, solver=Newton(memory=1e-6)
        )
    assert result.converged
    assert not any(shape[-2:] == (len(low),) * 2 for shape in seen.shapes)


def test_conjugate_gradients_read_the_host_once_in_a_few_iterations(monkeypatch):
    solve, product, counts = hessian.Conjugate._solve, hessian.Conjugate._product, []

    def counted(self, *arguments):
        counts.append([0, 0])
        with Operations() as seen, Copies() as copies:
            solved = solve(self, *arguments)
        counts[-1][1] = seen.reads + copies.count
        counts.append([0, 0])
        return solved

    def multiplied(self, *arguments):
        counts[-1][0] += 1
        return product(self, *arguments)

    monkeypatch.setattr(hessian.Conjugate, "_solve", counted)
    monkeypatch.setattr(hessian.Conjugate, "_product", multiplied)
    minimize_action(*up(models.Schlogl(gamma=4.0), 0)[:3], tolerance=1e-3)  # its noise takes inner iterations
    assert len(counts) >= 4
    assert all(reads <= iterations / hessian.CHECK + 1 for iterations, reads in counts[::2])


def test_gmres_solves_a_batch_with_few_reads():
    generator = torch.Generator().manual_seed(0)
    matrices = torch.eye(60) + 0.05 * torch.randn(2, 3, 60, 60, generator=generator, dtype=torch.float64)
    right = torch.randn(2, 3, 60, generator=generator, dtype=torch.float64)
    right[0, 0] = 0
    with Operations() as seen:
        found = gmres(lambda v: (matrices @ v[..., None])[..., 0], right, 1e-9 + 0 * right[..., :1], 1e-6, 60)
    assert torch.allclose(found, torch.linalg.solve(matrices, right), atol=1e-5)
    assert seen.reads <= 4


def test_work_in_small_passes_with_no_kept_graphs_gives_the_same_action(torus, monkeypatch):
    model, low, high, whole = torus
    monkeypatch.setattr(_memory, "_CPU_PASS", 2**13)
    monkeypatch.setattr(products, "available", lambda _: 0)
    assert minimize_action(model, low, high).action.item() == pytest.approx(whole.action.item(), rel=1e-9)


def test_a_problem_beyond_the_memory_is_refused_at_once_with_what_it_needs(monkeypatch):
    monkeypatch.setattr(_memory, "available", lambda _: 1e9)
    model = torchmam.Field(lambda u, space: pytest.fail("it began"), points=(512, 512))
    with pytest.raises(InputError, match=r"262,144 variables needs about 11.1 GB .* cpu has 1 GB free"):
        minimize_action(model, -1.0, 1.0)


def test_the_free_memory_of_a_gpu_counts_what_torch_has_cached(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (3e9, 8e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 2e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0.5e9)
    assert _memory.available(torch.device("cuda")) == 4.5e9


def test_a_path_in_three_dimensions_is_drawn_as_slices_through_its_nucleus():
    model = torchmam.Field(lambda u, space: -u, points=(6, 7, 8), length=(3.0, 3.5, 4.0))
    blob = torch.zeros(6, 7, 8, dtype=torch.float64)
    blob[1, 5, 2] = 1
    s = torch.linspace(0, 1, 9, dtype=torch.float64)
    path = s[:, None] * blob.flatten()
    result = torchmam.Result(
        action=s[-1],
        error_estimate=0.0,
        converged=True,
        path=path,
        momentum=path,
        time=s,
        cumulative_action=s,
    )
    panels = [axes for axes in torchmam.plots.paths(model, result).axes if axes.images]
    last = [np.asarray(axes.images[0].get_array()) for axes in panels[6:21:7]]
    assert [picture.shape for picture in last] == [(7, 6), (8, 6), (8, 7)]
    assert all(picture[len(picture) // 2, picture.shape[1] // 2] == 1 for picture in last)


def test_a_scan_resumes_from_a_checkpoint_written_at_gdas_tolerance(tmp_path):
    """That was the default for large systems."""
    scan = partial(
        torchmam.scan, models.Schlogl(sites=1), {"lambda0": [0.8]}, checkpoint=tmp_path / "scan.npz"
    )
    old = scan(solver="gda")
    assert (scan().action == old.action).all()
    with pytest.raises(InputError, match="another problem"):
        scan(tolerance=1e-6)
