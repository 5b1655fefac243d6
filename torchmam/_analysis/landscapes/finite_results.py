"""What the analyses at finite noise return. A field has the grid's shape, and a current one more axis."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchmam._analysis.diagrams.results import Rows, grid_rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Density:
    """The stationary density at one noise.

    Attributes:
        axes, variables: the points along each axis, and the names of its variable.
        lattice: whether the points are counts over the size. The values are then probabilities.
        log: of the density, which is normalised over all states, and not only those of the grid.
        current: of probability. It vanishes in detailed balance.
        error: relative, at each point.
        grid_error, truncation_error: the largest relative errors, from the mesh and from its box.
        converged, warnings: whether both are within the tolerance, and why not.
    """

    axes: tuple[Tensor, ...]
    variables: tuple[str, ...]
    noise: float
    lattice: bool
    log: Tensor
    current: Tensor
    error: Tensor
    grid_error: float
    truncation_error: float
    converged: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def value(self) -> Tensor:
        return self.log.exp()

    @property
    def potential(self) -> Tensor:
        """`-noise * log`, zero at its lowest. It tends to the quasipotential."""
        return self.noise * (self.log.max() - self.log)

    def table(self) -> Rows:
        """One row for each point."""
        return grid_rows(
            self.variables, self.axes, density=self.value, potential=self.potential, error=self.error
        )

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.log.shape))
        return f"Density({shape} in {', '.join(self.variables)}; {_verdict(self)})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Passage:
    """The transition from a start to an end at one noise.

    Attributes:
        axes, variables: as in `Density`.
        mean_time, time: to first reach the end, from the start and from each point.
        committor: the chance of reaching the end before the start's region.
        current: of reactive trajectories, which have left the start's region and reach the end next.
        rate: their number per unit of the time for which the start was the last visited.
        grid_error, truncation_error: relative, of `mean_time`. A lattice has no error from its grid.
        rate_error, committor_error: both sources together; the first is relative and the second absolute.
        converged, warnings: whether `mean_time` is within the tolerance, and why not.
    """

    axes: tuple[Tensor, ...]
    variables: tuple[str, ...]
    noise: float
    mean_time: float
    rate: float
    time: Tensor
    committor: Tensor
    current: Tensor
    grid_error: float
    truncation_error: float
    rate_error: float
    committor_error: float
    converged: bool = True
    warnings: tuple[str, ...] = ()

    def table(self) -> Rows:
        """One row for each point."""
        parts = {f"current_{name}": self.current[..., i] for i, name in enumerate(self.variables)}
        return grid_rows(self.variables, self.axes, time=self.time, committor=self.committor, **parts)

    def __repr__(self) -> str:
        return f"Passage(mean_time={self.mean_time:.6g}, {_verdict(self)})"


def _verdict(result: Density | Passage) -> str:
    return (
        f"noise={result.noise:.6g}, grid_error={result.grid_error:.1e}, "
        f"truncation_error={result.truncation_error:.1e}, converged={result.converged}"
    )
