"""What a run prints."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping

from validation.compare import Difference, differences
from validation.outcome import UNJUDGED, Outcome


class Report:
    """Prints each difference as it comes, and the totals at the end.

    With `strict`, changed steps and unfinished problems fail too.
    """

    def __init__(self, *, strict: bool, verbose: bool) -> None:
        self._strict, self._verbose = strict, verbose
        self._verdicts: Counter[str] = Counter()
        self._kinds: Counter[str] = Counter()
        self._skipped: Counter[str] = Counter()
        self._costs: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.failures: set[str] = set()

    def add(self, name: str, now: Outcome, before: Outcome | None) -> None:
        self._verdicts[now.verdict] += 1
        if now.verdict == "skipped":
            self._skipped[now.note] += 1
        elif self._verbose:
            print(f"        {name}: {_described(now)}", flush=True)
        if before and now.verdict != "skipped" and before.verdict not in UNJUDGED:
            self._costs[name.partition("/")[0]].append((now.seconds, before.seconds))
        self.note(name, differences(now, before))

    def note(self, name: str, found: list[Difference]) -> None:
        self._kinds.update({difference.kind for difference in found})
        for kind, text, fails in found:
            if fails or (self._strict and kind != "drift"):
                self.failures.add(name)
                print(f"CHANGED {name}: {text}", flush=True)
            elif kind != "drift" or self._verbose:
                print(f"note    {name}: {text}", flush=True)

    def close(self, baseline: str) -> None:
        if self._costs:
            self._print_costs()
        print(f"\nVerdicts: {_counted(self._verdicts)}.")
        for reason, count in self._skipped.items():
            print(f"Skipped {count}: {reason}.")
        if self._kinds["unfinished"]:
            print(f"NOT CHECKED: {self._kinds['unfinished']} reached the limit on time.")
        drift, steps = self._kinds["drift"], self._kinds["steps"]
        print(f"Values moved within their tolerance in {drift}, and steps changed in {steps}.")
        print(f"{len(self.failures) or 'No'} problems differ from {baseline}.")

    def _print_costs(self) -> None:
        everything = [pair for pairs in self._costs.values() for pair in pairs]
        print(f"\n{'CPU seconds':12}{'problems':>10}{'now':>9}{'before':>9}{'ratio':>7}")
        for group, pairs in [*sorted(self._costs.items()), ("total", everything)]:
            now, before = (sum(pair[side] for pair in pairs) for side in (0, 1))
            print(f"{group:12}{len(pairs):10}{now:9.1f}{before:9.1f}{now / (before or float('nan')):7.2f}")


def _described(outcome: Outcome) -> str:
    parts = [outcome.label, f"{outcome.seconds:.2f} s", outcome.note]
    for key, quantity in list(outcome.quantities.items())[:2]:
        error = "" if quantity.error is None else f" (error {quantity.error:.0e})"
        parts.append(f"{key} {quantity.value:.8g}{error}")
    return ", ".join(filter(None, parts))


def _counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in sorted(counts.items()))
