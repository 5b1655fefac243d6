"""GDA alone, and the string method."""

from __future__ import annotations

from functools import partial
from typing import Any

import torchmam
from problems.references import FIELDS, SMALL
from validation.measure import GDA, ROUNDED, Cases, action_of, answer, solve
from validation.outcome import Outcome

KNOWN = SMALL | FIELDS
SPIRALS = ("linear-spiral", "predator-prey-focus", "kramers-0.3")  # work for the default solver
STRING = 1e-4  # its default tolerance

# In detailed balance the orbit has the least action. Elsewhere it lies above, by no known amount.
BALANCED = ("muller-brown", "ginzburg-landau-gradient")
UNBALANCED = ("maier-stein-10", "toy-0.5-up", "two-site-0.03-up", "two-boxes-up", "schlogl-4-up")


def orbit(problem: Any, balanced: bool) -> Outcome:
    there, back = torchmam.string_method(*problem[:3])
    action = action_of(there, problem.action if balanced else None, STRING, margin=ROUNDED)
    return answer(there, there.steps, action=action, back=action_of(back, None, STRING))


CASES: Cases = {
    **{
        f"gda/{name}": partial(solve, case, "gda", GDA) for name, case in KNOWN.items() if name not in SPIRALS
    },
    **{f"string/{name}": partial(orbit, KNOWN[name], name in BALANCED) for name in BALANCED + UNBALANCED},
}
