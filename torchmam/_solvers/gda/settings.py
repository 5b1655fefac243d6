"""The settings of gradient descent-ascent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from torchmam._checks import as_count, as_number
from torchmam._errors import InputError


@dataclass(frozen=True, kw_only=True)
class GDA:
    """Gradient descent-ascent on its own. Whatever is left at `None` is derived from the model.

    Args:
        order: of the upwind differences, 1 or 2.
        points: on the final path, `M + 1`. By default the path is refined until it meets the tolerance.
        alpha: the ratio of the two time scales, in units of `phi / theta`.
        step: with preconditioning, a fraction of each mode's relaxation time; without, a time.
        precondition: give each mode its own step and, unless `alpha` is set, its own alpha.
        refine: go from coarse paths to fine ones. `False` iterates on `points` from the start.
        accelerate: extrapolate from the last few iterates once a path has found its channel.
        starts: "all" runs bent paths beside the straight one; "straight" runs only that.
        max_steps: over all levels of refinement.
    """

    order: int = 2
    points: int | None = None
    alpha: float | None = None
    step: float | None = None
    precondition: bool = True
    refine: bool = True
    accelerate: bool = True
    starts: Literal["all", "straight"] = "all"
    max_steps: int = 20_000

    def __post_init__(self) -> None:
        if as_count(self.order, "order") > 2:
            raise InputError(f"order must be 1 or 2, not {self.order}")
        as_count(self.max_steps, "max_steps")
        if self.points is not None:
            as_count(self.points, "points", at_least=5)
        for name in ("alpha", "step"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_number(getattr(self, name), name, above=0))
        for name in ("precondition", "refine", "accelerate"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        if self.starts not in ("all", "straight"):
            raise InputError(f'starts must be "all" or "straight", not {self.starts!r}')
        if not self.refine and self.points is None:
            raise InputError("refine=False needs points, the number of points on the path")
