"""Joining a finished action to the autograd graph."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchmam._errors import InputError
from torchmam._problem.problem import Problem
from torchmam._problem.result import Result
from torchmam.models._base import Model
from torchmam.models._event import Event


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
    first, last = result.momentum[[0, -1]]
    ends = (last @ problem.end) * (not (problem.event or problem.cycles[1])) - first @ problem.start
    change = problem.model._weight * ends - problem.model.hamiltonian(phi, theta) @ dt
    if problem.event is not None:
        change = change + problem.model._weight * _across_level(problem.model, problem.event, result)
    return result.action + _FirstOrder.apply(change, False) if change.requires_grad else result.action


def _across_level(model: Model, event: Event, result: Result) -> Tensor:
    """The momentum at the end is the multiplier of the constraint times the observable's gradient."""
    observable, end = event._on(model), result.path[-1].detach().clone().requires_grad_()
    (slope,) = torch.autograd.grad(observable(end), end)
    multiplier = (result.momentum[-1] @ slope / (slope @ slope)).nan_to_num(0.0)
    return multiplier * (
        (event.level if event._tensor is None else event._tensor.sum()) - observable(end.detach())
    )


def with_duration_gradient(model: Model, result: Result, duration: Tensor) -> Result:
    """`dS/dT = -H`."""
    if result._quadrature is None:
        return result
    if model._timed:
        raise InputError("the action of a model that depends on time has no gradient in duration; detach it")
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
