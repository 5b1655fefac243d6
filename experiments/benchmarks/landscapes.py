"""How often is the lowest route found? Seeded many-well landscapes, against a grid search.

    python experiments/benchmarks/landscapes.py [--first 10000] [--plane 1000] [--hidden 300] [--jobs 2]

The solver was developed on seeds below 10,000. The hidden problems are the first of the plane's, among 8 to
32 variables.
"""

import argparse
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch

import torchmam
from problems.grid_judge import judge
from problems.many_wells import FAMILIES, landscape

ALLOWED = 1e-4


class Outcome(NamedTuple):
    seed: int
    variables: int
    excess: float  # over the judge, relative
    converged: bool
    warned: bool
    seconds: float

    @property
    def right(self):
        return self.converged and self.excess <= ALLOWED


def outcomes(seed, hidden):
    torch.set_num_threads(1)
    problem, found = landscape(FAMILIES[seed % len(FAMILIES)], seed), []
    bound = judge(problem)[0]
    for variables in (2, 8 + 7 * seed % 25) if hidden else (2,):
        began = time.process_time()
        result = torchmam.minimize_action(*problem.problem(variables, seed), check=False)
        excess, seconds = result.action.item() / bound - 1, time.process_time() - began
        found.append(Outcome(seed, variables, excess, result.converged, bool(result.warnings), seconds))
        if not found[-1].right:
            print(found[-1], flush=True)
    return found


def report(name, rows):
    right = [row for row in rows if row.right]
    silent = sum(row.converged and not (row.right or row.warned) for row in rows)
    print(
        f"{name:16} {len(right)} of {len(rows)} right, {sum(row.warned for row in right)} of those with a "
        f"warning; {silent} wrong with none; {sum(row.excess < -1e-3 for row in right)} below the judge by "
        f"0.1%; median {statistics.median(row.seconds for row in rows):.2f} s, and "
        f"{statistics.median(row.excess for row in right):.0e} from the judge"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("first", 10_000), ("plane", 1000), ("hidden", 300), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.plane)
    with ProcessPoolExecutor(options.jobs) as pool:
        each = pool.map(outcomes, seeds, [seed < options.first + options.hidden for seed in seeds])
        rows = [row for found in each for row in found]
    for place, chosen in (
        ("plane", lambda row: row.variables == 2),
        ("hidden", lambda row: row.variables > 2),
    ):
        for index, family in enumerate(FAMILIES):
            if some := [row for row in rows if chosen(row) and row.seed % len(FAMILIES) == index]:
                report(f"{place}, {family}", some)


if __name__ == "__main__":
    main()
