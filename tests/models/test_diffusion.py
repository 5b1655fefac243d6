"""Diffusions: every way to give sigma, and networks as drifts."""

import copy

import pytest
import torch

import torchmam

MATRIX = torch.tensor([[1.0, 0.5], [-0.25, 2.0]], dtype=torch.float64)
WIDE = torch.tensor([[1.0, 0.5, 3.0], [-0.25, 2.0, 0.0]], dtype=torch.float64)
EYE = torch.eye(2, dtype=torch.float64)

# Each way to give sigma, beside the matrix that it means at one point.
SIGMAS = {
    "number": (0.5, lambda x: 0.5 * EYE),
    "diagonal": ([0, 2], lambda x: torch.diag(x.new_tensor([0, 2]))),
    "matrix": (MATRIX, lambda x: MATRIX),
    "wide": (WIDE.numpy(), lambda x: WIDE),
    "column": ([[1], [2]], lambda x: x.new_tensor([[1], [2]])),
    "fixed number": (lambda x: 0.5, lambda x: 0.5 * EYE),
    "fixed diagonal": (lambda x: MATRIX[0], lambda x: torch.diag(MATRIX[0])),
    "fixed matrix": (lambda x: MATRIX.float(), lambda x: MATRIX),
    "numbers": (lambda x: x.sum(-1), lambda x: x.sum() * EYE),
    "kept numbers": (lambda x: x.sum(-1, keepdim=True), lambda x: x.sum() * EYE),
    "diagonals": (lambda x: 1 + x, lambda x: torch.diag(1 + x)),
    "tuple": (lambda x: (0, x[..., 0]), lambda x: torch.diag(x[0] * EYE[1])),
    "matrices": (lambda x: x.unsqueeze(-1) * WIDE, lambda x: x.unsqueeze(-1) * WIDE),
    "rows": (lambda x: [[1, x[:, 1]], [0, 1]], lambda x: x.new_tensor([[1, x[1]], [0, 1]])),
}


def points(*shape):
    return torch.randn((2, *shape), dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))


@pytest.mark.parametrize("form", SIGMAS)
def test_sigma_means_the_same_for_every_batch_shape(form):
    sigma, matrix = SIGMAS[form]
    for batch in [(2,), (), (3,), (2, 2), (1, 2, 3)]:
        x, theta = points(*batch, 2)
        pairs = zip(x.reshape(-1, 2), theta.reshape(-1, 2), strict=True)
        expected = torch.stack([-a @ t + 0.5 * (t @ matrix(a)).square().sum() for a, t in pairs])
        found = torchmam.Diffusion(lambda x: -x, sigma).hamiltonian(x, theta)
        torch.testing.assert_close(found, expected.reshape(batch))


@pytest.mark.parametrize("form", SIGMAS)
def test_simulated_noise_has_the_covariance_of_sigma(form):
    sigma, matrix = SIGMAS[form]
    x = points(2)[0]
    root = torchmam.Diffusion(lambda x: -x, sigma)._noise_increment(
        x.expand(3, 2), lambda shape: torch.eye(3, shape[-1], dtype=x.dtype).reshape(shape), {}
    )
    torch.testing.assert_close(root.T @ root, matrix(x) @ matrix(x).T)


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: lambda x: net(x.float()).to(torch.float32)])
def test_float32_network_runs_in_float64_and_gets_gradients(wrap):
    net, (x, theta) = network(), points(3, 4, 2)
    double = copy.deepcopy(net).double()
    model = torchmam.Diffusion(wrap(net))
    for _ in range(2):
        torch.testing.assert_close(model.drift(x), double(x), rtol=1e-14, atol=1e-14)
    model.hamiltonian(x, theta).sum().backward()
    (double(x) * theta).sum().backward()
    for weight, twin in zip(net.parameters(), double.parameters(), strict=True):
        assert weight.dtype == torch.float32
        torch.testing.assert_close(weight.grad, twin.grad.float())


def test_network_follows_its_input_to_another_device():
    x, theta = points(3, 2).to("meta")
    assert torchmam.Diffusion(network(), MATRIX).hamiltonian(x, theta).device == x.device


def test_float32_constants_and_buffers_are_widened():
    matrix, (x, _) = MATRIX.float(), points(3, 2)

    def drift(x):
        value = torch.zeros(x.shape)
        value[:, 0] = (x @ matrix)[:, 0]
        value[:, 1] += x[:, 0]
        return value

    expected = torch.stack([x @ MATRIX[:, 0], x[:, 0]], -1)
    torch.testing.assert_close(torchmam.Diffusion(drift).drift(x), expected, rtol=1e-14, atol=1e-14)


def test_updates_to_a_float32_sigma_reach_the_model():
    sigma, (x, theta) = torch.ones(2, requires_grad=True), points(2)
    model = torchmam.Diffusion(lambda x: 0 * x, sigma)
    before = model.hamiltonian(x, theta).item()
    sigma.data *= 2
    assert model.hamiltonian(x, theta).item() == pytest.approx(4 * before)


@pytest.mark.parametrize(
    ("drift", "sigma", "message"),
    [
        (lambda x: x.sum(-1), 1, "drift returned shape"),
        (lambda x: (x[1], -x[0]), 1, r"not x\[0\]"),
        (lambda x: x.numpy(), 1, "must return a tensor"),
        (lambda x: -x, 0, "no noise"),
        (lambda x: -x, [1, 2, 3], "for 3 variables"),
        (lambda x: -x, [[[1.0]]], "number, a diagonal or a matrix"),
        (lambda x: -x, float("nan"), "NaN"),
        (lambda x: -x, lambda x: x.T, "sigma returned shape"),
        (lambda x: -x, lambda x: x @ x.T, "sigma returned shape"),
        (torch.nn.Sequential(torch.nn.Dropout()), 1, r"\.eval\(\)"),
        ("-x", 1, "must be a function"),
    ],
)
def test_bad_diffusions_are_refused(drift, sigma, message):
    with pytest.raises(torchmam.InputError, match=message):
        torchmam.Diffusion(drift, sigma).hamiltonian(*points(5, 2))
