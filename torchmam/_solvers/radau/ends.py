"""The two endless stretches of a climb: out of its stable state, and into its saddle."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.derivatives import linearise
from torchmam._numerics.curves import running_sum
from torchmam._numerics.stability import growing_mode, spectrum
from torchmam._solvers.radau.path import Path, point_times

_NEAR = 0.2  # of each species: how far from the saddle an end may be held
_FIRM = (10.0, 1e3)  # actions, for an end that is off by all of each species, and off the stable manifold
_ADDED = (2, 12)  # the fewest and the most elements at a time
_LONGER = 1.5  # each of them over the one before, since a fast mode may have made the last one short
_SHRINK = 0.4
_SHOWN = 2e-3  # of each species: where a path is no longer told from its saddle
_MOST_SHOWN = 8  # times that elements are added for that


class Saddle:
    """A path ends on the tangent of the stable manifold, from where the flow does the rest.

    Held to the saddle itself, it would have to follow every slow turn on the way there.
    """

    def __init__(self, chart: Chart, state: Tensor, start: Tensor) -> None:
        noise, jacobian = (block[0, 0] for block in linearise(chart, state[None, None]))
        rates, self._way, self._normal = growing_mode(jacobian)
        self.state, self.unit = state, state + 1e-2 * state.maximum(start)
        self._growth = rates[0].item()
        self._variance = self._normal @ noise @ self._normal / (2 * self._growth)
        self._stable = jacobian - 2 * self._growth * self._way.outer(self._normal)
        across = self._normal / (self._normal * self.unit).norm()
        self.spring = _FIRM[0] * self.unit.pow(-2).diag() / len(state) + _FIRM[1] * across.outer(across)

    def anchor(self, path: Path) -> Tensor:
        offset = self._offset(path)
        return self.state + offset * (_NEAR / (offset / self.unit).abs().max()).clamp_max(1)

    def error(self, path: Path) -> float:
        """What it wastes by arriving in a finite time, and the rest of the way at its last prices."""
        momentum = path.momenta[-1, -1]
        truncation_error = 0.5 * self._variance * (momentum @ self._way).square()
        return (truncation_error + (momentum * (path.end - self.state)).abs().sum()).item()

    def nearer(self, path: Path, share: float = _SHRINK) -> Path:
        """With more elements, along the linear theory, until this `share` of the way is left."""
        offset = self._offset(path)
        durations = 2 * path.durations[-1] * _LONGER ** torch.arange(_ADDED[1]).to(offset)
        nodes = running_sum(durations.clamp_max(1 / self._growth))
        times = point_times(nodes).unsqueeze(-1)
        offsets = torch.linalg.matrix_exp(times.unsqueeze(-1) * self._stable) @ offset
        far = (offsets[:, -1] / self.unit).norm(dim=-1) > share * (offset / self.unit).norm()
        count = max(_ADDED[0], int(far.sum()) + 1)
        states = (self.state + offsets).maximum(0.5 * self.state.minimum(path.end))
        momenta = torch.exp(-self._growth * times) * self._normal * (path.momenta[-1, -1] @ self._way)
        return path.then(Path(path.end, states[:count], momenta[:count], nodes.diff()[:count]))

    def reached(self, path: Path) -> Path:
        """All the way, to be shown."""
        for _ in range(_MOST_SHOWN):
            if (left := ((path.end - self.state) / self.unit).abs().max().item()) < _SHOWN:
                break
            path = self.nearer(path, _SHOWN / left)
        return path

    def _offset(self, path: Path) -> Tensor:
        return path.end - self.state - self._way * (self._normal @ (path.end - self.state))


def truncation_error(path: Path, covariance: Tensor) -> float:
    """What a path wastes by leaving its stable state in a finite time."""
    mesh = path.mesh
    momentum = mesh.interpolate(mesh.momenta, mesh.times[:, :1])[0, 0]
    return 0.5 * (momentum @ covariance @ momentum).item()


def earlier(chart: Chart, path: Path) -> Path:
    """With a longer wait at the start, in elements of at most two of its longest relaxation times."""
    slowest = spectrum(linearise(chart, path.start[None, None])[1]).abs().min()
    durations = (path.durations[0] * path.start.new_tensor([9.0, 3.0])).minimum(2 / slowest)
    states = path.start.expand(2, *path.states.shape[1:])
    return Path(path.start, states, torch.zeros_like(states), durations).then(path)
