"""How a network was read, in words."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from torchmam.models._formulas.values import evaluate
from torchmam.models._network.assemble import Network
from torchmam.models._network.scheme import Jump
from torchmam.models._network.structure import combination


def describe(
    network: Network, values: dict[str, float], laws: np.ndarray, totals: np.ndarray | None
) -> list[str]:
    lines = [f"species: {', '.join(network.variables)}"]
    if network.held:
        levels = zip(network.held, evaluate(list(network.held.values()), values), strict=True)
        lines.append("held fixed: " + ", ".join(f"{name} = {level:.7g}" for name, level in levels))
    for row, law in enumerate(laws):
        total = "" if totals is None else f" = {totals[row]:.7g}"
        lines.append(f"conserved: {combination(law, network.variables)}{total}")
    jumps = defaultdict(list)
    for jump in network.jumps:
        jumps[jump.reaction.name].append(jump)
    width = min(40, max(len(f"{reaction.name}: {reaction}") for reaction in network.reactions))
    readings = [f"{f'{r.name}: {r}':{width}}  {_reading(jumps[r.name])}" for r in network.reactions]
    return lines + network.notes + readings + [f"warning: {text}" for text in network.warnings]


def _reading(jumps: list[Jump]) -> str:
    if not jumps:
        return "left out, as it changes no variable"
    reverses = any(jump.is_reversal for jump in jumps)
    jumps = [jump for jump in jumps if not jump.is_reversal]
    first = jumps[0]
    if len(jumps) > 1:
        backward = ", ".join(str(jump.rate) for jump in jumps[1:])
        kind = "net rate, split" if len(first.reaction.rates) == 1 else "both ways"
        text = f"{kind}: forward at {first.rate}, backward at {backward}"
    else:
        text = f"{'mass action' if first.mass_action is not None else 'one jump'} at {first.rate}"
        text += ", backward" * (first.change != first.reaction.change(first.change))
    if reverses:
        return f"{text}, reversed where that is negative"
    return text + ", where that is positive" * any(jump.guards for jump in jumps)
