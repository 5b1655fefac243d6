"""Fast-slow Hamiltonians, and their first two derivatives, against closed forms."""

import math

import pytest
import torch

import torchmam
from torchmam._dynamics.derivatives import curvature
from torchmam._dynamics.system import System


def stiffness(x):
    return x**4 / 10 - x**2 + 3


def squared_process(**options):
    options = {"interval": (-10, 10)} | options
    return torchmam.FastSlow(
        lambda x, y: y**2 - x, fast=lambda x, y: -stiffness(x) * y, sigma=3**0.5, **options
    )


def telegraph():
    return torchmam.FastSlow(
        lambda x, y: y - x, rates=lambda x, on: [[0, on + x[:, 0] ** 2], [1, 0]], parameters={"on": 0.3}
    )


def assert_same_derivatives(model, h, x, theta, tolerance):
    found, exact = (System([m], x) for m in (model, torchmam.Hamiltonian(lambda x, p: h(x, p).sum(-1))))
    x, theta = x.reshape(1, -1, 1), theta.reshape(1, -1, 1)
    found, exact = ((*s.gradients(x, theta), *curvature(s, x, theta)) for s in (found, exact))
    torch.testing.assert_close(found, exact, rtol=tolerance, atol=tolerance)


def test_fast_diffusion_matches_the_riccati_solution():
    def h(x, p):
        return -x * p + (stiffness(x) - (stiffness(x) ** 2 - 6 * p).sqrt()) / 2

    x = torch.linspace(0.5, 2.5, 9, dtype=torch.float64).repeat(3)
    theta = stiffness(x) ** 2 * torch.tensor([-0.1, 0, 0.07]).repeat_interleave(9)
    # The closed form is for the whole line, and a stronger tilt needs a wider interval to stand for it.
    assert_same_derivatives(squared_process(), h, x, theta / 3, 1e-4)
    assert_same_derivatives(squared_process(interval=(-15, 15), points=64), h, x, theta, 1e-7)


def test_fast_chain_matches_the_root_of_a_quadratic():
    def h(x, p):
        on = 0.3 + x**2
        return -x * p + (p - on - 1 + ((p - on - 1) ** 2 + 4 * on * p).sqrt()) / 2

    x = torch.linspace(0, 1, 5, dtype=torch.float64)
    assert_same_derivatives(telegraph(), h, x, x.new_tensor([-8, -1e-7, 0, 0.5, 20]), 1e-9)


def test_an_irreversible_chain_matches_its_eigenvalue():
    rates = torch.tensor([[0, 2, 0], [0, 0, 1], [3, 0.1, 0]], dtype=torch.float64)
    model = torchmam.FastSlow(lambda x, y: (y - x[..., :1], y[..., 0] ** 2), rates=rates)
    x, theta, y = rates.new_tensor([0.4, 0]), rates.new_tensor([0.7, -0.2]), rates.new_tensor([0, 1, 2])
    tilted = rates + torch.diag(0.7 * (y - 0.4) - 0.2 * y**2 - rates.sum(-1))
    torch.testing.assert_close(model.hamiltonian(x, theta), torch.linalg.eigvals(tilted).real.max())


def test_walls_and_multiplicative_noise_give_the_stationary_mean():
    model = torchmam.FastSlow(lambda x, y: y, fast=0, sigma=lambda x, y: y, interval=(1, 2))
    assert model.drift(torch.zeros(1, dtype=torch.float64)).item() == pytest.approx(2 * math.log(2))


@pytest.mark.parametrize("model", [telegraph(), squared_process()])
def test_hamiltonian_is_exactly_zero_at_zero_and_smooth_near_it(model):
    x = torch.tensor([[0.6], [2.0]], dtype=torch.float64)
    assert not model.hamiltonian(x, 0 * x).any()
    slope = model.hamiltonian(x, 0 * x + 1e-9) / 1e-9
    torch.testing.assert_close(slope, model.drift(x)[:, 0], rtol=1e-6, atol=0)


def test_a_batch_of_parameter_values_is_mapped():
    models = [telegraph().with_parameters(on=on) for on in (0.3, 2.0)]
    x = torch.full((2, 3, 1), 0.5, dtype=torch.float64)
    system = System(models, x)
    assert system.drift(x)[:, 0, 0].tolist() == pytest.approx([0.55 / 1.55 - 0.5, 2.25 / 3.25 - 0.5])
    assert system._mappable


def test_a_grid_too_coarse_gives_nan_and_not_a_wrong_number():
    x = torch.ones(1, dtype=torch.float64)
    assert squared_process(interval=(-30, 30)).hamiltonian(x, 0.1 * x).isnan()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either rates"),
        ({"fast": 0}, "either rates"),
        ({"rates": [[0, 1], [1, 0]], "sigma": 1}, "either rates"),
        ({"rates": [[0, -1], [1, 0]]}, "negative"),
        ({"rates": [1, 2]}, "square"),
        ({"fast": lambda x, y: y.sum(1), "interval": (0, 1)}, "fast returned shape"),
    ],
)
def test_bad_fast_processes_are_refused(options, message):
    with pytest.raises(torchmam.InputError, match=message):
        torchmam.FastSlow(lambda x, y: y - x, **options).drift(torch.ones(3, 1, dtype=torch.float64))
