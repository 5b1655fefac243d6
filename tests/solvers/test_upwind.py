"""The upwind differences and their chunked triangular solve."""

import pytest
import torch

from torchmam._solvers.gda.upwind import difference, solve_upwind


def dense_difference(rows, order):
    """The paper's stencils, written out, on the points 1 to M."""
    matrix = torch.zeros(rows, rows, dtype=torch.float64)
    for row in range(rows):
        for back, weight in enumerate((1.5, -2.0, 0.5) if order == 2 and row > 0 else (1.0, -1.0)):
            if row >= back:
                matrix[row, row - back] = weight
    return matrix


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("rows", [4, 32, 33, 48, 49, 130, 400])
def test_the_chunked_solve_equals_a_dense_one(rows, order):
    generator = torch.Generator().manual_seed(rows)
    damping, speed, source = (
        torch.rand(shape, generator=generator, dtype=torch.float64)
        for shape in ((2, 3), (2, rows), (2, rows, 3, 5))
    )
    damping, speed = 10 ** (4 * damping - 2), 100 * speed
    speed[:, rows // 2] = 0  # as at a saddle
    matrix = (speed.unsqueeze(-1) * dense_difference(rows, order)).unsqueeze(1)
    matrix = matrix + damping[..., None, None] * torch.eye(rows)
    expected = torch.linalg.solve(matrix, source.transpose(1, 2)).transpose(1, 2)
    torch.testing.assert_close(solve_upwind(damping, speed, source, order), expected, rtol=1e-10, atol=0)


@pytest.mark.parametrize("order", [1, 2])
def test_differences_have_their_order(order):
    def error(cells):
        s = torch.linspace(0, 1, cells + 1, dtype=torch.float64).unsqueeze(-1)
        return (cells * difference(s.exp(), order) - s[1:].exp())[1:].abs().max()

    assert torch.log2(error(100) / error(200)).item() == pytest.approx(order, abs=0.02)


def test_a_very_long_path_needs_no_square_matrix():
    rows = 200_000  # a dense triangle would take 320 GB
    ones = torch.ones(rows, dtype=torch.float64)
    x = solve_upwind(ones[:1], rows * ones, ones[:, None, None], 2)
    s = ones.cumsum(0) / rows
    torch.testing.assert_close(x.flatten(), 1 - torch.exp(-s), rtol=0, atol=1e-9)
