"""Seeded many-well landscapes in the plane, and the same hidden among more variables.

Each has a force `f = -grad U`, with `U = |x|^2 / 40 + |x|^4 / 80 - sum of Gaussian wells`, to which a
rotation and a perturbation are added. Formulas take `numpy` or `torch` as `xp`, so that the judge needs
nothing of torchmam.

- wells: round wells and hills, with unit noise.
- valleys: wells up to ten times longer than wide, with noise that depends on the state and the direction.
- jumps: steps along the axes, at rates `c exp(±force)`, so that H is far from quadratic.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import fsolve

import torchmam

FAMILIES = ("wells", "valleys", "jumps")


@dataclass
class Landscape:
    family: str
    wells: np.ndarray  # rows of centre x, centre y, depth, width, length, angle
    spin: float
    push: float
    ends: np.ndarray = None

    def force(self, x, y, xp=np):
        cx, cy, depth, width, length, angle = xp.asarray(self.wells.T)
        dx, dy, cos, sin = x[..., None] - cx, y[..., None] - cy, xp.cos(angle), xp.sin(angle)
        u, v = (cos * dx + sin * dy) / length, (cos * dy - sin * dx) / width
        weight = depth * xp.exp(-0.5 * (u * u + v * v))
        u, v, bowl = weight * u / length, weight * v / width, (1 + x * x + y * y) / 20
        fx, fy = -bowl * x - (cos * u - sin * v).sum(-1), -bowl * y - (sin * u + cos * v).sum(-1)
        return (
            fx - self.spin * fy + self.push * xp.sin(1.3 * y + 0.4),
            fy + self.spin * fx + self.push * xp.sin(1.3 * x + 0.4),
        )

    def noise(self, x, y, xp=np):
        """The variance along each axis; for jumps, the factor `c` of the rates."""
        if self.family == "wells":
            return 1 + 0 * x, 1 + 0 * y
        return 1 + 0.6 * xp.sin(x + 0.7 * y), 0.7 + 0.4 * xp.cos(1.1 * y - 0.5 * x)

    def drift(self, x, y):
        force = self.force(x, y)
        if self.family != "jumps":
            return force
        return tuple(2 * c * np.sinh(f) for c, f in zip(self.noise(x, y), force, strict=True))

    def hamiltonian(self, point, theta):
        x, y = point.unbind(-1)
        force, noise = torch.stack(self.force(x, y, torch), -1), torch.stack(self.noise(x, y, torch), -1)
        if self.family == "jumps":
            return (2 * noise * (torch.cosh(force + theta) - torch.cosh(force))).sum(-1)
        return (theta * (force + 0.5 * noise * theta)).sum(-1)

    def problem(self, variables=2, seed=0):
        """The model and its ends. Further variables only decay, and all are mixed by a rotation."""
        ends = torch.from_numpy(self.ends)
        if variables == 2:
            return torchmam.Hamiltonian(self.hamiltonian), *ends
        random = np.random.default_rng(seed)
        turn = torch.from_numpy(np.linalg.qr(random.normal(size=(variables, variables)))[0])
        decay = torch.from_numpy(random.uniform(0.5, 3, variables - 2))

        def hamiltonian(point, theta):
            z, p = point @ turn.T, theta @ turn.T
            extras = (p[..., 2:] * (0.5 * p[..., 2:] - decay * z[..., 2:])).sum(-1)
            return self.hamiltonian(z[..., :2], p[..., :2]) + extras

        return torchmam.Hamiltonian(hamiltonian), *(ends @ turn[:2])

    def polished(self, point):
        return fsolve(lambda z: self.force(*z), point, xtol=1e-13, full_output=True)[0]

    def attractors(self):
        found = []
        for point in map(self.polished, self.wells[self.wells[:, 2] > 0, :2]):
            nearby = np.stack(self.drift(*(point + 1e-6 * np.eye(2)).T)) / 1e-6
            still = np.abs(self.force(*point)).max() < 1e-11 and np.abs(point).max() < 3
            new = all(np.abs(point - other).max() > 1e-4 for other in found)
            if still and new and np.linalg.eigvals(nearby).real.max() < -0.05:
                found.append(point)
        return found


def landscape(family, seed):
    """A landscape with at least three stable states, of which two are the ends."""
    random = np.random.default_rng([FAMILIES.index(family), seed])
    while True:
        count = 8
        depth = random.uniform(0.5, 1.5, count) * random.choice([1, 1, 1, -1], count)
        width = length = random.uniform(0.35, 0.7, count)
        if family == "valleys":
            width, length = random.uniform(0.12, 0.3, count), random.uniform(0.5, 1.2, count)
        wells = np.stack(
            [*random.uniform(-2, 2, (2, count)), depth, width, length, random.uniform(0, 3, count)]
        )
        found = Landscape(family, wells.T, random.choice([0, 0.5, 1.5]), random.choice([0, 0.15]))
        if len(states := found.attractors()) >= 3:
            found.ends = random.permutation(np.array(states))[:2]
            return found
