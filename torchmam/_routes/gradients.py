"""Joining a finished action to the autograd graph."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchmam._errors import InputError
from torchmam._solvers.problem import Problem
from torchmam._solvers.result import Result
from torchmam.models._base import Model


def carries_gradient(problem: Problem) -> bool:
    """Whether H depends on a tensor that requires a gradient."""
    return torch.is_grad_enabled() and problem.model.hamiltonian(problem.start, 0 * problem.end).requires_grad


def differentiable(result: Result, problem: Problem) -> Tensor:
    """The action, joined to the autograd graph of any tensor that H or the ends depend on.

    The path is stationary, so only the explicit dependence counts: `dS = -∫dH dt + [theta . dphi]`.
    """
    if not torch.is_grad_enabled() or result._quadrature is None:
        return result.action
    phi, theta, dt = result._quadrature
    ends = result.momentum[-1] @ problem.end - result.momentum[0] @ problem.start
    change = problem.model._weight * ends - problem.model.hamiltonian(phi, theta) @ dt
    return result.action + _FirstOrder.apply(change, False) if change.requires_grad else result.action


def with_duration_gradient(model: Model, result: Result, duration: Tensor) -> Result:
    """`dS/dT = -H`."""
    if result._quadrature is None:
        return result
    phi, theta, dt = result._quadrature
    change = -(model.hamiltonian(phi, theta) @ dt / dt.sum()).detach() * duration.sum().to(dt)
    return dataclasses.replace(result, action=result.action + _FirstOrder.apply(change, False))


class _FirstOrder(torch.autograd.Function):
    """Zero, with the gradient of its argument. A second derivative would need the path's response."""

    @staticmethod
    def forward(ctx: Any, change: Tensor, again: bool) -> Tensor:
        ctx.save_for_backward(change)
        ctx.again = again
        return torch.zeros_like(change)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        if ctx.again:
            raise InputError("the action can be differentiated only once; take differences of its gradient")
        return gradients[0] + _FirstOrder.apply(ctx.saved_tensors[0], True), None
