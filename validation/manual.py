"""The manual's tables of accuracy, made from the record.

A page holds one between `<!-- record each PATTERN ... -->` and `<!-- end -->`. `each` gives a row for every
problem, `families` one for every pattern, and `routes` the same for a judge that gives only a bound.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from statistics import median

from validation import record
from validation.outcome import Outcome, Quantity
from validation.selection import matching

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"(<!-- record (\w+) ([^>]*?) -->\n).*?(<!-- end -->)", re.S)
CLEARLY_BELOW = 1e-3
LEAST_ESTIMATE = 1e-8  # the finest tolerance that can be asked for

Record = Mapping[str, Outcome]
Rows = Iterator[list[object]]


def each(recorded: Record, patterns: list[str]) -> Rows:
    """The first quantity of a problem, or that with the largest error where there are more."""
    yield ["Problem", "Quantity", "Value", "Error", "Estimate", "Steps", "Seconds"]
    for pattern in patterns:
        for name in _members(recorded, pattern):
            outcome = recorded[name]
            cost = [outcome.steps or "", f"{outcome.seconds:.1f}"]
            if not outcome.quantities:
                yield [f"`{name}`", outcome.verdict, "", "", "", *cost]
                continue
            key, worst = max(outcome.quantities.items(), key=lambda item: item[1].error or 0.0)
            value = "" if worst.reference == 0 else f"{worst.value:.7g}"
            yield [f"`{name}`", key, value, _error(worst), _short(worst.estimate), *cost]


def families(recorded: Record, patterns: list[str]) -> Rows:
    """Of each problem's first quantity. A reference that needs its own margin cannot judge an estimate."""
    yield [
        "Problems",
        "Converged",
        "Median error",
        "Largest error",
        "Largest error over estimate",
        "Median steps",
        "Median seconds",
    ]
    for pattern in patterns:
        outcomes = [recorded[name] for name in _members(recorded, pattern)]
        firsts = _firsts(outcomes)
        errors = [first.error for first in firsts if first.error is not None]
        shares = [
            (first.error or 0) / max(first.estimate, LEAST_ESTIMATE)
            for first in firsts
            if first.estimate and not first.margin
        ]
        yield [
            f"`{pattern}`",
            f"{len(firsts)} of {len(outcomes)}",
            _short(median(errors)),
            _short(max(errors)),
            f"{max(shares):.2f}" if shares else "",
            f"{median(outcome.steps or 0 for outcome in outcomes):.0f}",
            f"{median(outcome.seconds for outcome in outcomes):.1f}",
        ]


def routes(recorded: Record, patterns: list[str]) -> Rows:
    yield ["Problems", "Right", "Below the judge by 0.1%", "With a warning", "Median seconds"]
    for pattern in patterns:
        outcomes = [recorded[name] for name in _members(recorded, pattern)]
        firsts = _firsts(outcomes)
        yield [
            f"`{pattern}`",
            f"{sum(first.right for first in firsts)} of {len(outcomes)}",
            sum(first.offset(first.reference or 0) < -CLEARLY_BELOW for first in firsts),
            sum(outcome.warned for outcome in outcomes),
            f"{median(outcome.seconds for outcome in outcomes):.1f}",
        ]


KINDS: dict[str, Callable[[Record, list[str]], Rows]] = {"each": each, "families": families, "routes": routes}


def filled(page: str, recorded: Record) -> str:
    def table(match: re.Match[str]) -> str:
        head, *rows = (
            "| " + " | ".join(map(str, row)) + " |" for row in KINDS[match[2]](recorded, match[3].split())
        )
        return "\n".join([match[1], head, "|---" * (head.count("|") - 1) + "|", *rows, "", match[4]])

    return TABLE.sub(table, page)


def update() -> None:
    recorded = record.read()
    for path in DOCS.glob("*.md"):
        page = path.read_text(encoding="utf-8")
        if (new := filled(page, recorded)) != page:
            path.write_text(new, encoding="utf-8")


def _members(recorded: Record, pattern: str) -> list[str]:
    if not (names := matching(recorded, [pattern])):
        raise LookupError(f"a table of the manual names {pattern}, which is not in the record")
    return names


def _firsts(outcomes: list[Outcome]) -> list[Quantity]:
    return [next(iter(outcome.quantities.values())) for outcome in outcomes if outcome.quantities]


def _error(quantity: Quantity) -> str:
    if quantity.bound and quantity.error == 0:
        return f"below a bound of {quantity.reference:g}"
    return _short(quantity.error)


def _short(error: float | None) -> str:
    """The record has ten digits, so it shows no error much below 1e-9."""
    if error is None:
        return ""
    return "below 1e-9" if error < 1e-9 else re.sub(r"e([+-])0", r"e\1", f"{error:.1e}")


if __name__ == "__main__":
    update()
