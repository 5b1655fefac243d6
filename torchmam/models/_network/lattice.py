"""A network in every cell of a lattice, with molecules hopping between neighbours."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._checks import as_count
from torchmam._errors import InputError
from torchmam.models._grid import Grid
from torchmam.models._network.structure import conservation_laws

MAX_VARIABLES = 1_000_000
_MAX_LAW_ENTRIES = 10**8


def lattice(sites: Any, boundary: Any, hopping: bool, species: int) -> Grid | None:
    if sites is None:
        if hopping or boundary is not None:
            raise InputError("hopping and boundary belong to a lattice; give its number of sites too")
        return None
    if not hopping:
        raise InputError("a lattice needs hopping, the rate at which a molecule moves to each neighbour")
    counts = sites if isinstance(sites, Sequence) and not isinstance(sites, str) else [sites]
    whole = [int(n) if isinstance(n, str) and re.fullmatch(r"[0-9]{1,12}", n) else n for n in counts]
    shape = tuple(as_count(count, "sites") for count in whole)
    if len(shape) not in (1, 2, 3):
        raise InputError(f"sites must be one, two or three numbers, not {len(shape)}")
    if species * math.prod(shape) > MAX_VARIABLES:
        raise InputError(f"species times sites is {species * math.prod(shape)}; the limit is {MAX_VARIABLES}")
    ends: Any = "periodic" if boundary is None else str(boundary)
    return Grid(shape, tuple(map(float, shape)), ends, species)


def hops(grid: Grid, x: Tensor, theta: Tensor) -> Tensor:
    """H of the hops at unit rate, both ways across the bonds after each cell. A wall has no tilt."""
    terms = []
    for axis in range(len(grid.shape)):
        tilt = torch.expm1(grid.shift(theta, axis, 1) - theta)
        terms.append(tilt * (x - grid.shift(x, axis, 1) / (tilt + 1)))
    return sum(terms[1:], terms[0])


def lattice_laws(change: np.ndarray, laws: np.ndarray, moving: Sequence[bool], cells: int) -> np.ndarray:
    """A total of species that stay put is conserved in each cell, and any other over the whole lattice."""
    local = conservation_laws(np.vstack([change, np.eye(len(moving))[list(moving)]]))
    if len(local) * cells * len(moving) * cells > _MAX_LAW_ENTRIES:
        raise InputError(
            f"{len(local) * cells} totals are conserved cell by cell, too many; let a species of each hop"
        )
    kept = local
    for law in laws:
        both = np.vstack([kept, law])
        kept = both if np.linalg.matrix_rank(both) == len(both) else kept
    shared = kept[len(local) :].repeat(cells, 1)
    return np.vstack([shared, np.kron(local, np.eye(cells))]) if len(local) else shared
