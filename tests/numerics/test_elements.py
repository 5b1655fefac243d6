"""Piecewise polynomials and the condensation of their elements."""

import math

import pytest
import scipy.linalg
import torch
from scipy.interpolate import PPoly

from torchmam._numerics.condensation import CondensedCholesky, CondensedStages
from torchmam._numerics.piecewise import collocation, equidistributed, evaluate


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


CPU = torch.device("cpu")


@pytest.mark.parametrize(("stages", "radau"), [(3, True), (5, True), (4, False)])
def test_the_tables_of_collocation_are_exact_for_their_degree(stages, radau):
    rule = collocation(stages, CPU, radau=radau)
    values, order = torch.cat([rule.points[:1] * 0, rule.points]) ** stages + 2, 2 * stages - 1 - radau
    assert (rule.weights @ rule.points**order).item() == pytest.approx(1 / (order + 1))
    assert torch.allclose(rule.slopes @ values, stages * rule.points ** (stages - 1))
    assert (rule.onward @ values).item() == pytest.approx(3)
    assert (rule.highest @ values).item() == pytest.approx(1 / math.comb(2 * stages, stages))


def test_a_piecewise_polynomial_and_its_slope_are_scipys():
    nodes, powers = torch.arange(0, 12, 2, dtype=torch.float64), normal(5, 4, 3)
    times = (5 + 5 * normal(7, 2).tanh()).requires_grad_()
    found = evaluate(nodes, nodes.diff(), powers, times)
    shift = scipy.linalg.invpascal(4, "upper").astype(float)  # from powers of x - 1 to those of x
    expected = PPoly((shift @ powers.numpy()).swapaxes(0, 1)[::-1], nodes.numpy())
    assert found.detach().numpy() == pytest.approx(expected(times.detach()))
    (slope,) = torch.autograd.grad(found.sum(), times)
    assert slope.numpy() == pytest.approx(expected(times.detach(), 1).sum(-1))
    batch = [torch.stack([part, 2 * part]) for part in (nodes, nodes.diff(), powers, times)]
    assert torch.allclose(evaluate(*batch), torch.stack([found, 2 * found]))


def test_nodes_share_out_their_monitor():
    times = torch.linspace(0, 1, 101, dtype=torch.float64)
    assert equidistributed(times, 3 * times**2, 4).square().tolist() == pytest.approx(
        [0, 0.25, 0.5, 0.75, 1], abs=1e-4
    )


def test_condensed_stages_give_the_exponential():
    rule, jacobian = collocation(5, CPU, radau=True), 0.2 * normal(2, 1, 3, 3)
    stages = CondensedStages(rule.slopes[:, 1:], jacobian.expand(-1, 5, -1, -1))
    flow = torch.linalg.matrix_exp(jacobian[:, 0])
    assert torch.allclose(stages.response[:, -1], flow)
    assert torch.allclose(stages.solve(jacobian.expand(-1, 5, -1, -1))[:, -1], flow - torch.eye(3))


@pytest.mark.parametrize("free", [None, (0, 1), (1, 0), (1, 1)])
def test_a_condensed_factor_solves_the_assembled_system(free):
    matrices, right = normal(1, 4, 7, 9) @ normal(1, 4, 7, 9).mT, normal(1, 4, 7, 1)
    # Ten unknowns of the five nodes come first, then three inside each element.
    index = torch.tensor([[*range(10 + 3 * e, 13 + 3 * e), *range(2 * e, 2 * e + 4)] for e in range(4)])
    first, last = free or (0, 0)
    kept = torch.tensor([first] * 2 + [1] * 6 + [last] * 2 + [1] * 12).bool()
    spread = torch.eye(22, dtype=torch.float64)[index][..., kept]
    whole = torch.linalg.solve((spread.mT @ matrices[0] @ spread).sum(0), (spread.mT @ right[0]).sum(0))
    factor = CondensedCholesky(matrices, 2, free and right.new_tensor([free]))
    assert factor.definite
    assert torch.allclose(factor.solve(right)[0], spread @ whole)
    assert not CondensedCholesky(-matrices, 2, None, early=True).definite
