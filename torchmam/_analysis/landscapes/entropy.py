"""The part of a network's quasipotential that no mesh resolves: `x log x` for each species.

Differences and interpolation work on what is left. In detailed balance that is linear, so they are exact.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import xlogy

from torchmam._analysis.landscapes.interpolation import at_points, on_grid
from torchmam._analysis.landscapes.space import Axes, PhaseSpace, nodes
from torchmam._errors import InputError


class Entropy(NamedTuple):
    volumes: np.ndarray  # (n,); zeros for a model that counts no molecules
    corners: np.ndarray  # (d + 1, n): the states at each unit vector, and at 0

    def states(self, x: np.ndarray) -> np.ndarray:
        return self.corners[-1] + x @ (self.corners[:-1] - self.corners[-1])

    def at(self, x: np.ndarray) -> np.ndarray | float:
        if not self.volumes.any():
            return 0.0
        states = self.states(x).clip(0)
        return xlogy(states, states) @ self.volumes

    def gradient(self, x: np.ndarray) -> np.ndarray:
        logs = np.log(self.states(x).clip(np.finfo(float).tiny)) + 1
        return (logs * self.volumes) @ (self.corners[:-1] - self.corners[-1]).T

    def on_grid(self, axes: Axes, values: np.ndarray, targets: Axes) -> np.ndarray:
        return on_grid(axes, values - self.at(nodes(axes)), targets) + self.at(nodes(targets))

    def at_points(self, axes: Axes, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return at_points(axes, values - self.at(nodes(axes)), points) + self.at(points)


def entropy_of(space: PhaseSpace) -> Entropy:
    corners = space.states(np.eye(space.size + 1, space.size)).cpu().numpy()
    volumes = np.zeros(corners.shape[1])
    if hasattr(space.model, "_kinetics"):
        with contextlib.suppress(InputError):  # fractions of a molecule
            each = space.model._kinetics().volumes
            volumes = each.repeat(len(volumes) // len(each))
        # A species that only breeds itself has a finite slope at zero.
        without = space.anchor * (1 - torch.eye(len(volumes)).to(space.anchor))
        volumes = volumes * (space.whole.drift(without[None])[0].diagonal() > 0).cpu().numpy()
    return Entropy(volumes, corners)
