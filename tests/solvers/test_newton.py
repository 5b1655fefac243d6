"""Paths that are hard for a reason, each with an exact action."""

import math

import pytest
import torch
from marks import slow_except
from scipy.integrate import quad
from scipy.optimize import brentq

import torchmam
from problems.references import SMALL, tensor
from torchmam import Diffusion, ReactionNetwork, minimize_action, models
from torchmam._numerics.condensation import BlockCholesky

DOUBLE_WELL = Diffusion(lambda x: x - x**3)
GRADIENT = models.MaierStein(beta=1.0)


def potential(x, y):
    """Of `GRADIENT`."""
    return x**4 / 4 - x**2 / 2 + (1 + x**2) * y**2 / 2


def assert_action(result, exact):
    assert abs(result.action - exact) <= max(result.error_estimate, 1e-7 * exact) <= 1e-5 * exact


def test_an_exactly_symmetric_start_is_left_downhill():
    straight = torch.linspace(-1, 1, 40).unsqueeze(-1) * torch.tensor([1.0, 0.0])
    result = minimize_action(models.MaierStein(beta=5.0), [-1, 0], [1, 0], initial=straight)
    assert_action(result, SMALL["maier-stein-5"].action)


def test_a_flat_start_of_a_field_is_left_downhill():
    model = models.GinzburgLandau(points=16, diffusivity=0.02)
    low, high = model._known_states().values()
    flat = torch.lerp(low, high, torch.linspace(0, 1, 30, dtype=torch.float64).unsqueeze(-1))
    result = minimize_action(model, low, high, initial=flat)
    assert result.action.item() == pytest.approx(minimize_action(model, low, high).action.item(), rel=1e-5)
    assert result.action < 0.9 * 0.556144  # the flat path's
    assert result.unstable_directions == 1


def test_the_mirror_path_is_reported_as_another_minimum():
    result = minimize_action(models.MaierStein(), [-1, 0], [1, 0])
    (other,) = result.local_minima
    assert other.action.item() == pytest.approx(result.action.item(), rel=1e-5)
    assert other.path[:, 1].sum() * result.path[:, 1].sum() < 0


def test_a_lower_pass_far_from_the_straight_line_is_found():
    def energy(point):
        """A ring-shaped valley with a steep hill between the ends, and a low one on the far side."""
        radius, x = point.norm(dim=-1), point[..., 0]
        return 2 * (radius**2 - 1) ** 2 + 20 * (x / radius - 0.5).relu() ** 4 + 0.2 * (x / radius - 0.5) ** 2

    def drift(point):
        return -torch.func.grad(lambda x: energy(x).sum())(point)

    result = minimize_action(Diffusion(drift), [0.5, 0.75**0.5], [0.5, -(0.75**0.5)])
    assert_action(result, 2 * 0.2 * 1.5**2)
    assert result.saddle.tolist() == pytest.approx([-1, 0], abs=1e-8)


def test_a_path_crosses_several_basins():
    result = minimize_action(Diffusion(lambda x: -x.sin()), [0], [8 * math.pi])
    assert_action(result, 16.0)
    assert result.saddle.item() == pytest.approx(7 * math.pi)


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 0.0, -1e-3])
def test_no_barrier_hides_in_a_slow_region(gap):
    def drift(x):
        return (1 - x * x) * (x - 2) * (x * x - gap)

    corners = [-(abs(gap) ** 0.5), abs(gap) ** 0.5, 1]
    exact = 2 * quad(lambda x: max(-drift(x), 0), -1, 2, points=corners)[0]
    assert_action(minimize_action(Diffusion(drift), [-1], [2]), exact)


@pytest.mark.parametrize(
    ("start", "end", "exact"),
    [
        ([-1.5, 0.7], [1, 0], 0.5),
        ([-1, 0], [0.5, 0], 0.5),
        ([-1, 0], [-0.6, 0.4], 2 * (potential(-0.6, 0.4) + 0.25)),
        ([-1, 0], [1.2, 0.3], 0.5 + 2 * (potential(1.2, 0.3) + 0.25)),
    ],
)
def test_ends_need_not_be_fixed_points(start, end, exact):
    result = minimize_action(GRADIENT, start, end)
    assert_action(result, exact)
    assert [result.path[0].tolist(), result.path[-1].tolist()] == [start, end]


@pytest.mark.parametrize("radius", slow_except([1.5, 2.0], 1.5))
def test_a_path_from_a_limit_cycle_takes_enough_turns(radius):
    def drift(z):
        """A stable cycle of radius 1, inside an unstable one of radius 2."""
        square = (z * z).sum(-1, keepdim=True)
        return 0.1 * z * (1 - square) * (4 - square) + 2 * z.flip(-1) * tensor([-1, 1])

    exact = 0.2 * quad(lambda r: r * (r * r - 1) * (4 - r * r), 1, radius)[0]
    assert_action(minimize_action(Diffusion(drift), [1, 0], [0, radius]), exact)


def test_following_the_flow_is_free():
    assert minimize_action(GRADIENT, [-0.3, 0.4], [-1, 0]).action < 1e-10


@pytest.mark.parametrize("duration", [0.01, 10.0])
def test_a_fixed_duration_matches_the_path_of_constant_energy(duration):
    def integral(f, energy):
        return quad(lambda x: f(math.sqrt((x - x**3) ** 2 + 2 * energy)), -1, 1, points=[0], limit=200)[0]

    energy = math.exp(brentq(lambda e: integral(lambda v: 1 / v, math.exp(e)) - duration, -12, 20))
    result = minimize_action(DOUBLE_WELL, [-1], [1], duration=duration)
    assert_action(result, integral(lambda v: v, energy) - energy * duration)
    assert result.time[-1].item() == pytest.approx(duration)


def test_time_along_a_geometric_path_is_physical():
    result = minimize_action(models.OrnsteinUhlenbeck(zeta=3.0), [0], [1])
    late = result.path[:, 0] > 0.05
    assert torch.allclose(
        result.path[late, 0], torch.exp(3 * (result.time - result.time[-1]))[late], rtol=1e-3
    )


def test_a_stiff_curved_valley_is_followed():
    def drift(point):
        x, y = point.unbind(-1)
        pull = 1e3 * (y - x * x)
        return torch.stack([x - x**3 + 2 * x * pull, -pull], -1)

    assert_action(minimize_action(Diffusion(drift), [-1, 1], [1, 1]), 0.5)


def test_extinction_through_an_exposed_stage_ends_on_the_boundary():
    model = ReactionNetwork(["S + I -> E + I; 2", "E -> I; 3", "I -> S; 1"], species=["S", "E", "I"])
    result = minimize_action(model, [0.5, 0.125, 0.375], [1, 0, 0])
    assert_action(result, math.log(2) - 0.5)
    assert result.path[-1].tolist() == [1, 0, 0]
    assert result.path.min() >= 0


@pytest.mark.parametrize("birth", slow_except([0.0, 0.5], 0.5))
def test_extinction_in_a_fixed_time_uses_all_of_it(birth):
    decay = math.exp(birth - 1)
    model = ReactionNetwork(["X -> ; 1", *[f"X -> 2 X; {birth}"] * (birth > 0)])
    result = minimize_action(model, [1], [0], duration=1.0)
    assert_action(result, -math.log((1 - decay) / (1 - birth * decay)))


def test_emptying_a_box_in_a_fixed_time():
    result = minimize_action(ReactionNetwork([" -> X; 1", "X -> ; 1"]), [1], [0], duration=1.0)
    gone = 1 - math.exp(-1)
    assert_action(result, gone - math.log(gone))


def test_the_momentum_stays_below_a_pole_of_the_hamiltonian():
    shot_noise = torchmam.Hamiltonian(lambda x, theta: (theta / (1 - theta) - x * theta).sum(-1))
    assert_action(minimize_action(shot_noise, [1], [3]), 2 - math.log(3))


@pytest.mark.parametrize("place", slow_except([0.35, 0.43, -0.71], 0.43))
def test_a_narrow_barrier_is_not_stepped_over(place):
    def drift(x):
        return x - x**3 - 0.6 * math.e ** -(((x - place) / 0.01) ** 2)

    corners = [0, *(place + 0.01 * k for k in range(-4, 5))]
    exact = 2 * quad(lambda x: max(-drift(x), 0), -1, 1, points=corners, epsabs=1e-11, limit=200)[0]
    assert_action(minimize_action(Diffusion(drift), [-1], [1]), exact)


def test_emptying_a_box_costs_its_mean_content():
    assert_action(minimize_action(ReactionNetwork([" -> X; 3", "X -> ; 1"]), [3], [0]), 3.0)


@pytest.mark.slow
def test_a_conservation_law_that_the_model_does_not_declare_is_kept():
    def hamiltonian(x, theta):
        jump = theta[..., 1] - theta[..., 0]
        return x[..., 0] * jump.expm1() + 2 * x[..., 1] * (-jump).expm1()

    result = minimize_action(torchmam.Hamiltonian(hamiltonian), [2 / 3, 1 / 3], [0.2, 0.8])
    assert_action(result, 0.2 * math.log(0.3) + 0.8 * math.log(2.4))


@pytest.mark.slow
def test_an_end_that_no_noise_reaches_is_not_converged():
    with pytest.raises(torchmam.ConvergenceError, match="stalled"):
        minimize_action(Diffusion(lambda x: x - x**3, sigma=[1.0, 0.0]), [-1, -1], [1, 1])


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_a_long_grid_is_solved_in_its_smooth_modes(boundary):
    points, length = 128, 8.0
    model = torchmam.Field(
        lambda u, space: space.laplacian(u) + u - u**3,
        points=points,
        length=length if boundary == "periodic" else length / 2,
        boundary=boundary,
        sigma=2**0.5,
    )

    def free_energy(u):
        steps = u.diff(append=u[:1]) if boundary == "periodic" else u.diff()
        return (
            steps.square().sum() / (2 * model._weight) + model._weight * (1 - u**2).square().sum() / 4
        ).item()

    result = minimize_action(model, -1.0, 1.0, solver=torchmam.Newton(memory=0.2))
    assert result.solver == "newton"
    assert model.drift(result.saddle).abs().max() < 1e-8
    assert result.saddle.std() > 0.1
    assert_action(result, free_energy(result.saddle))


def test_a_problem_too_large_for_dense_blocks_is_left_to_gda():
    result = minimize_action(GRADIENT, [-1, 0], [1, 0], solver=torchmam.Newton(memory=1e-6))
    assert result.solver == "gda"
    assert result.action.item() == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("count", [1, 2, 7, 120, 131])
def test_cyclic_reduction_equals_a_dense_solve(count):
    generator = torch.Generator().manual_seed(count)
    blocks = torch.randn(3, 2, count, 3, 3, generator=generator, dtype=torch.float64)
    diagonal = blocks[0] + blocks[0].mT + tensor([20, -20])[:, None, None, None] * torch.eye(3)
    upper, right = blocks[1, :, 1:], blocks[2, ..., :1]
    dense = torch.block_diag(*diagonal[0])
    for k, block in enumerate(upper[0]):
        dense[3 * k : 3 * k + 3, 3 * k + 3 : 3 * k + 6] = block
        dense[3 * k + 3 : 3 * k + 6, 3 * k : 3 * k + 3] = block.T
    chain = BlockCholesky(diagonal, upper)
    assert chain.definite.tolist() == [True, False]
    assert torch.allclose(chain.solve(right)[0].flatten(), torch.linalg.solve(dense, right[0].flatten()))


@pytest.mark.slow
def test_a_species_dies_out_beside_others_that_are_orders_more_abundant():
    """What it feeds has no effect on it, so the action is that of a logistic birth and death."""
    reactions = ["-> y; 2*y*(1 - y/1e8)", "y -> ; 0.5"]
    model = ReactionNetwork([*reactions, "-> w; 0.1 + 4e5*y", "w -> ; 1", "-> r; 1e11", "r -> ; 1"])
    ends = [{"y": y, "w": 0.1 + 4e5 * y, "r": 1e11} for y in (7.5e7, 0.0)]
    result = minimize_action(model, *([end[name] for name in model.species] for end in ends))
    assert result.action.item() == pytest.approx(1e8 * (math.log(4) - 1 + 1 / 4), rel=1e-5)


def test_less_than_a_molecule_beside_a_mole_cannot_bring_a_species_back():
    result = minimize_action(
        ReactionNetwork(["X -> 2 X; 1", "X -> ; 2", "-> A; 1", "A -> ; 1"]), [1e-70, 1], [1, 1]
    )
    assert result.action.isinf()
    assert "impossible" in result.message
