"""GDA alone on fields: barriers, grids, the paper's plain settings, and resuming."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchmam
from problems import numpy_baseline
from problems.references import FIELDS, up
from torchmam import GDA, minimize_action, models
from torchmam._dynamics import modes
from torchmam._dynamics.preconditioner import leading_modes
from torchmam._dynamics.system import System
from torchmam._numerics.stability import unstable_count
from torchmam.models._grid import Grid

RING = FIELDS["schlogl-4-up"]


def allen_cahn(shape, length, tilt, boundary="periodic"):
    """The model, its two states and its free energy."""
    model = torchmam.Field(
        lambda u, space: space.laplacian(u) + u - u**3 + tilt,
        points=shape,
        length=length,
        boundary=boundary,
        sigma=math.sqrt(2),
    )

    def free_energy(state):
        u, dx = state.view(shape), length / shape[0]
        bonds = [u.diff(dim=d) if boundary == "neumann" else u.roll(1, d) - u for d in range(u.ndim)]
        stiffness = sum(bond.square().sum() for bond in bonds) / (2 * dx**2)
        return (stiffness + ((1 - u * u) ** 2 / 4 - tilt * u).sum()).item() * dx**u.ndim

    low, _, high = np.sort(np.roots([-1, 0, 1, tilt]).real)
    return model, *(torch.full((math.prod(shape),), x, dtype=torch.float64) for x in (low, high)), free_energy


@pytest.mark.parametrize(
    ("shape", "length", "tilt", "boundary"),
    [((18, 18), 11.0, 0.2, "periodic"), ((160,), 60.0, 0.1, "periodic"), ((256,), 5.0, 0.0, "neumann")],
)
def test_nucleation_costs_the_free_energy_barrier(shape, length, tilt, boundary):
    model, low, high, free_energy = allen_cahn(shape, length, tilt, boundary)
    result = minimize_action(model, low, high, solver="gda")
    assert model.drift(result.saddle).abs().max() < 1e-6
    assert result.unstable_directions == 1  # so neither a stripe nor a second nucleus
    barrier = free_energy(result.saddle) - free_energy(low)
    assert abs(result.action.item() - barrier) <= result.error_estimate <= 1e-3 * barrier
    energies = np.array([free_energy(state) for state in result.path])
    assert (np.diff(energies[energies.argmax() :]) < 0).all()  # what was not charged for is downhill


def test_a_second_climb_is_not_taken_for_part_of_the_descent():
    model = torchmam.Field(
        lambda u, space: space.laplacian(u) - torch.sin(u), points=16, length=2.0, sigma=math.sqrt(2)
    )
    start = torch.zeros(16, dtype=torch.float64)
    result = minimize_action(model, start, start + 4 * math.pi, solver="gda")
    assert result.action.item() == pytest.approx(2 * 2 * 2.0, rel=1e-3)  # two barriers of 2 per unit length


@pytest.mark.slow
def test_the_step_count_does_not_grow_with_the_grid():
    coarse, fine = (
        minimize_action(*up(models.GinzburgLandau(points=points), 0)[:3], solver="gda")
        for points in (64, 320)
    )
    assert fine.steps <= 1.5 * coarse.steps
    assert fine.unstable_directions == 1
    assert fine.action.item() == pytest.approx(coarse.action.item(), rel=4e-3)


@pytest.mark.parametrize(("shape", "length"), [((1024,), 20.0), ((24, 24), 10.0), ((300,), 3.0)])
def test_unstable_directions_of_a_flat_saddle_are_its_long_waves(shape, length):
    model, low, high, _ = allen_cahn(shape, length, 0.0)
    path = torch.lerp(low, high, torch.linspace(0, 1, 9, dtype=torch.float64).unsqueeze(-1))[None]
    system = System([model], low)
    waves = itertools.product(range(-5, 6), repeat=len(shape))
    expected = sum(2 * math.pi * math.hypot(*wave) < length for wave in waves)
    values, _, counted = leading_modes(system, path[0, 4], path)
    assert (unstable_count(values), counted) == (expected, True)


@pytest.mark.parametrize("shape", [(7,), (200,), (6, 5), (130, 4)])
@pytest.mark.parametrize(("basis", "boundary"), [(modes.Fourier, "periodic"), (modes.Cosine, "neumann")])
def test_mode_bases_keep_lengths_and_invert(basis, boundary, shape):
    grid = Grid(shape, (1.0,) * len(shape), boundary, 2)
    values = torch.randn(2, 3, grid.size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    amplitudes = basis(grid, values).analyse(values, 0)
    torch.testing.assert_close(amplitudes.norm(dim=-1), values.norm(dim=-1))
    torch.testing.assert_close(basis(grid, values).synthesise(amplitudes, 0), values)


@pytest.mark.parametrize(
    ("name", "row"), [("schlogl", "schlogl-4-up"), ("ginzburg_landau", "ginzburg-landau-up")]
)
def test_the_plain_settings_are_algorithm_2_step_for_step(name, row):
    case, steps = numpy_baseline.CASES[name], 12
    plain = {"precondition": False, "refine": False, "accelerate": False, "starts": "straight"}
    solver = GDA(order=1, points=401, alpha=case.alpha, step=case.step, max_steps=steps, **plain)
    start = numpy_baseline.bent_start(case, 400)
    result = minimize_action(*FIELDS[row][:3], solver=solver, initial=start, check=False)
    phi, theta = next(itertools.islice(numpy_baseline.iterate(case), steps - 1, None))
    np.testing.assert_allclose(result.path, phi, atol=1e-11)
    np.testing.assert_allclose(result.momentum, theta, atol=1e-11)


@pytest.mark.slow
def test_an_interrupted_solve_resumes_where_it_was(tmp_path):
    def interrupt(progress):
        if progress.stage == "gda, 129 points":
            raise KeyboardInterrupt

    options = {"solver": "gda", "checkpoint": tmp_path / "checkpoint.npz"}
    with pytest.raises(KeyboardInterrupt):
        minimize_action(*RING[:3], callback=interrupt, **options)
    stages = []
    result = minimize_action(*RING[:3], callback=lambda progress: stages.append(progress.stage), **options)
    assert set(stages) == {"gda, 129 points"}
    assert abs(result.action.item() - RING.action) <= result.error_estimate

    finer = up(models.SchloglField(diffusivity=4 / 40**2, points=60), 0)
    warm = minimize_action(*finer[:3], solver="gda", initial=result)
    assert 40 * warm.action.item() == pytest.approx(RING.action, rel=5e-3)
