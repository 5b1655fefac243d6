"""A network's jumps as the flat tables that the compiled kernel reads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmam.models._grid import Grid
from torchmam.models._network.kinetics import Kinetics

PAUSED, FINISHED, ARRIVED, STUCK, BROKEN = range(5)  # why the kernel returns


class Channels(NamedTuple):
    """The `J` kinds of event in a cell: reactions, then one hop for each mobile species.

    `reads`, `changes`, `affected` and `steps` are offsets into `rows`: kind `j` owns those from entry `j`
    to entry `j + 1`. The last two have one more kind, which stands for a change of everything.
    """

    factors: np.ndarray  # (J,), the constant part of each rate
    outputs: np.ndarray  # (J + 1,), the register with the rest, or -1; the last says whether any has one
    hops: np.ndarray  # (J,), 1 for a hop
    neighbours: np.ndarray  # (cells, directions); at a wall, the cell itself
    units: np.ndarray  # (n,), the concentration of one molecule
    registers: np.ndarray
    code: np.ndarray
    reads: np.ndarray  # rows (species, k): the rate has a factor count - k
    changes: np.ndarray  # rows (species, amount)
    affected: np.ndarray  # rows (kind whose rate changes, 0)
    steps: np.ndarray  # rows (line of code that those rates need, 0)
    rows: np.ndarray  # (R,), each row's first entry; unsigned, as numba tests a signed index for wrapping
    amounts: np.ndarray  # (R,), the second


def channels_of(kinetics: Kinetics, grid: Grid | None, size: float) -> Channels:
    neighbours, units = _neighbours(grid), 1 / (size * kinetics.volumes)
    hopping = kinetics.hopping * neighbours.shape[1]
    mobile = np.eye(len(units), dtype=np.int64)[hopping > 0]
    change, orders = np.vstack([kinetics.change, -mobile]), np.vstack([kinetics.orders, mobile])
    registers = np.concatenate([units, kinetics.constants, np.zeros(len(kinetics.code))])
    constant = (kinetics.outputs >= len(units)) & (kinetics.outputs < len(registers) - len(kinetics.code))
    factors = size * np.where(constant, registers[kinetics.outputs], 1) * (units**kinetics.orders).prod(-1)
    outputs = [*np.where(constant, -1, kinetics.outputs), *[-1] * len(mobile)]

    needs = [_needs(kinetics, output) for output in outputs]
    inputs = [{*np.flatnonzero(row), *need} for row, need in zip(orders, needs, strict=True)]
    moved = [set(np.flatnonzero(row)) for row in change]
    affected = [[j for j, own in enumerate(inputs) if own & some] for some in moved] + [[*range(len(change))]]
    first = len(registers) - len(kinetics.code)
    (reads, changes, touched, steps), rows = _packed(
        [[(i, k) for i in np.flatnonzero(row) for k in range(row[i])] for row in orders],
        [[(i, row[i]) for i in np.flatnonzero(row)] for row in change],
        [[(j, 0) for j in some] for some in affected],
        [sorted({(r - first, 0) for j in some for r in needs[j] if r >= first}) for some in affected],
    )
    return Channels(
        np.concatenate([factors, hopping[hopping > 0]]),
        np.array([*outputs, not constant.all()], dtype=np.int64),
        (np.arange(len(change)) >= len(factors)).astype(np.int64),
        neighbours,
        units,
        registers,
        np.ascontiguousarray(kinetics.code, dtype=np.int64),
        reads,
        changes,
        touched,
        steps,
        rows[:, 0].astype(np.uint32),
        rows[:, 1].astype(np.float64),
    )


def _neighbours(grid: Grid | None) -> np.ndarray:
    if grid is None or grid.cells == 1:
        return np.zeros((1, 0), dtype=np.int64)
    cells = torch.arange(grid.cells, device="cpu").reshape(grid.shape)
    axes = [axis for axis, count in enumerate(grid.shape) if count > 1]
    return torch.stack(
        [grid.shift(cells, axis, way).flatten() for axis in axes for way in (-1, 1)], -1
    ).numpy()


def _needs(kinetics: Kinetics, output: int) -> set[int]:
    """Every register that goes into this one. The unused argument of a unary operation only adds work."""
    first = len(kinetics.volumes) + len(kinetics.constants)
    found, waiting = set(), [output] if output >= 0 else []
    while waiting:
        register = waiting.pop()
        if register not in found:
            found.add(register)
            waiting += kinetics.code[register - first, 1:].tolist() if register >= first else []
    return found


def _packed(*tables: Iterable[Sequence[tuple[Any, Any]]]) -> tuple[list[np.ndarray], np.ndarray]:
    rows: list[tuple[int, int]] = []
    offsets = []
    for table in tables:
        starts = [len(rows)]
        for entry in table:
            rows += entry
            starts.append(len(rows))
        offsets.append(np.array(starts, dtype=np.uint32))
    return offsets, np.array(rows, dtype=np.int64).reshape(-1, 2)
