"""Roots, modes, Krylov methods and shortest paths."""

import numpy as np
import pytest
import torch

from torchmam._deadline import OutOfTime, time_limit
from torchmam._numerics.graphs import ShortestPaths
from torchmam._numerics.krylov import conjugate_gradients, davidson, gmres
from torchmam._numerics.roots import polish_root
from torchmam._numerics.stability import growing_mode, unstable_covector


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def test_a_root_is_polished_without_sliding_along_its_family():
    def circle(x):
        return x * (1 - x @ x), (1 - x @ x) * torch.eye(2) - 2 * x.outer(x)

    guess = torch.tensor([0.63, 0.84], dtype=torch.float64)
    root, found = polish_root(circle, guess, guess.new_ones(()), 1e-9, 10)
    assert found
    assert root.tolist() == pytest.approx([0.6, 0.8])
    assert not polish_root(circle, guess, guess.new_ones(()), 1e-9, 1)[1]


def test_the_unstable_covector_survives_a_defective_jacobian():
    jacobian = torch.tensor([[2, 1, 1], [0, -1, 1], [0, 0, -1]], dtype=torch.float64)
    growth, covector = unstable_covector(jacobian)
    assert growth == pytest.approx(2)
    assert (covector / covector[0]).tolist() == pytest.approx([1, 1 / 3, 4 / 9])
    _, way, covector = growing_mode(jacobian)
    assert way @ covector == pytest.approx(1)


def test_conjugate_gradients_solve_for_each_vector():
    matrix, right = normal(6, 9) @ normal(6, 9).T, normal(3, 6)
    found, count = conjugate_gradients(
        lambda v: v @ matrix, lambda v: v / matrix.diagonal(), right, 50, 1e-20
    )
    assert count < 10
    assert torch.allclose(found @ matrix, right)


def test_davidsons_method_finds_the_modes_that_grow():
    rates = torch.arange(1, 81, dtype=torch.float64) ** 2
    matrix = torch.diag(6 - rates) + 0.1 * normal(80, 80)
    values, modes, counted = davidson(
        lambda v: v @ matrix.T, lambda v: v / rates, lambda v: v / rates, rates, 5
    )
    assert counted
    assert values[:2].real.tolist() == pytest.approx(
        np.sort(np.linalg.eigvals(matrix).real)[:-3:-1], rel=1e-5
    )
    assert torch.allclose(matrix @ modes[0], values[0].real * modes[0], atol=1e-2)


def test_a_long_iteration_stops_at_the_deadline():
    with time_limit(1e-9), pytest.raises(OutOfTime):
        gmres(lambda v: v, normal(1, 1, 4), normal(1, 1, 1), 1e-6, 4)


def test_shortest_paths_take_free_edges_and_leave_missing_ones():
    inf = np.inf
    paths = ShortestPaths(
        np.array([[inf, 2, 3, inf], [5, inf, 0, inf], [-1e-9, inf, inf, inf], [1, 1, 1, 1]])
    )
    assert paths.distances[:2].tolist() == [[0, 2, 2, inf], [0, 0, 0, inf]]
    assert [paths.edges(0, 2), paths.edges(0, 3), paths.edges(0, 0)] == [[(0, 1), (1, 2)], [], []]
