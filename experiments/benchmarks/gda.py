"""What GDA alone costs. Every ratio comes from one run, in CPU seconds on one thread.

    python experiments/benchmarks/gda.py [section ...]    # all but `compile`: some minutes

Sections: baseline, grid, points, compile. It exits non-zero if a target is missed.
"""

import sys
import time
import weakref

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmam
from problems import numpy_baseline
from problems.references import FIELDS
from torchmam import models
from torchmam._dynamics.system import System
from torchmam._routes.lines import cold_starts
from torchmam._solvers.gda.relaxation import WINDOW, Relaxation
from torchmam._solvers.gda.scheme import UpwindScheme

PAPER = {"schlogl": "schlogl-4-up", "ginzburg_landau": "ginzburg-landau-up"}


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def solve(model, start, end, **options):
    model = model.with_parameters()  # a copy, which has no graph of its flow yet
    return timed(torchmam.minimize_action, model, start, end, solver="gda", **options)


def baseline():
    """A whole solve to 1e-3, against the time at which plain NumPy is within 1e-2 for good. Target: 8."""
    for name, row in PAPER.items():
        case, before = FIELDS[row], solve(*FIELDS[row][:3])[1]
        slow = numpy_baseline.seconds_to(numpy_baseline.trace(name), case.action, 1e-2)
        result, after = solve(*case[:3])
        fast, error = max(before, after), abs(result.action.item() / case.action - 1)
        print(f"{name}: NumPy {slow:.1f} s, GDA {fast:.2f} s (error {error:.0e}), ratio {slow / fast:.0f}")
        yield error < 1e-3 and 8 * fast < slow < float("inf")


def grid():
    """Steps against the number of points in space. Target: within a factor of 2."""
    for build, options in ((models.GinzburgLandau, {}), (models.SchloglField, {"diffusivity": 0.0025})):
        fields = {points: build(points=points, **options) for points in (64, 256, 1024)}
        steps = {
            n: solve(field, *torchmam.stable_states(field, saddles=False).values())[0].steps
            for n, field in fields.items()
        }
        print(f"{build.__name__}: steps {steps}")
        yield max(steps.values()) <= 2 * min(steps.values())


class Memory(TorchDispatchMode):
    """The most bytes held at once by tensors made inside."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        value = function(*args, **(kwargs or {}))
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(value) if torch.is_tensor(leaf)):
            if id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return value


def relaxation(case, cells):
    """The iteration on a bent start."""
    system = System([case.model], case.start)
    phi = cold_starts(system, torch.stack([case.start, case.end])[None], cells + 1)[:, 1]
    return Relaxation(UpwindScheme(system, phi, 0 * phi, None, torchmam.GDA()), phi, 0 * phi)


def points():
    """Time per step and peak memory at ten times `M`. Target: at most 12 times."""
    for row in PAPER.values():
        runs = {cells: relaxation(FIELDS[row], cells) for cells in (100, 1000, 400, 4000)}
        # Taking turns, and then the best, keeps other load on the machine out of the ratio.
        rounds = [[timed(run.advance, WINDOW)[1] / WINDOW for run in runs.values()] for _ in range(7)]
        seconds, peak = dict(zip(runs, np.min(rounds, 0), strict=True)), {}
        for cells in runs:
            with Memory() as memory:
                relaxation(FIELDS[row], cells).advance(WINDOW)
            peak[cells] = memory.peak
        for few in (100, 400):
            slower, larger = seconds[10 * few] / seconds[few], peak[10 * few] / peak[few]
            print(f"{row}: {1e3 * seconds[few]:.1f} ms a step at M = {few}", end="; ")
            print(f"at {10 * few}, time x{slower:.1f} and memory x{larger:.1f}")
            yield max(slower, larger) <= 12


def compiled():
    """The steps in which `torch.compile` earns back its own time, on one shape. Needs a C++ compiler."""
    run = relaxation(FIELDS["schlogl-4-up"], 128)
    run.advance(WINDOW)
    steps = [run.scheme.step, torch.compile(run.scheme.step)]
    began = time.perf_counter()  # the compiler is another process
    steps[1](run.state)
    cost = time.perf_counter() - began
    eager, fused = np.min([[timed(step, run.state)[1] for step in steps] for _ in range(200)], 0)
    print(f"a step takes {1e3 * eager:.2f} ms, or {1e3 * fused:.2f} ms after {cost:.0f} s of compiling")
    print(f"that pays after {cost / (eager - fused):.0f} steps" if fused < eager else "that never pays")
    yield True


SECTIONS = {section.__name__: section for section in (baseline, grid, points)}

if __name__ == "__main__":
    torch.set_num_threads(1)
    solve(*FIELDS["ginzburg-landau-gradient"][:3])  # first calls load code
    missed = []
    for name in sys.argv[1:] or SECTIONS:
        section = (SECTIONS | {"compile": compiled})[name]
        print(f"\n{name}: {section.__doc__}", flush=True)
        missed += [] if all(list(section())) else [name]
    sys.exit(f"targets missed in: {', '.join(missed)}" if missed else 0)
