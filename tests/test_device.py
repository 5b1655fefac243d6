"""What a GPU needs, checked without one: no tensor on a stray device, few host reads, no loop over points."""

import collections
import copy

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchmam
from problems.references import SMALL, up
from torchmam import GDA, minimize_action, models
from torchmam._checks import as_device
from torchmam._dynamics.system import System
from torchmam._routes.lines import cold_starts
from torchmam._solvers.gda.relaxation import WINDOW, Relaxation
from torchmam._solvers.gda.scheme import UpwindScheme

READS = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "masked_select", "equal"}


def tensors(values):
    flat = [x for value in values for x in (value if type(value) in (list, tuple) else (value,))]
    return [x for x in flat if type(x) is torch.Tensor]


class Operations(TorchDispatchMode):
    """Counts operations and the values that they write, and rejects mixed devices as CUDA does."""

    def __init__(self):
        super().__init__()
        self.counts, self.written, self.shapes = collections.Counter(), 0, set()

    @classmethod
    def _should_skip_dynamo(cls):  # or torch imports its compiler, which takes seconds
        return False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        inputs = tensors(args)
        if any(x.is_meta for x in inputs) and any(x.ndim and not x.is_meta for x in inputs):
            pytest.fail(f"{function} mixes devices")  # not an Exception, so no fallback can swallow it
        value = function(*args, **(kwargs or {}))
        self.counts[function.overloadpacket.__name__] += 1
        self.written += sum(x.numel() for x in tensors([value]))
        self.shapes.update(x.shape for x in tensors([value]))
        return value

    @property
    def reads(self):
        return sum(self.counts[name] for name in READS)


class Copies(TorchFunctionMode):
    """Counts the reads that a CPU tensor makes without any operation."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in ("tolist", "numpy", "cpu", "__array__")
        return function(*args, **(kwargs or {}))


def field(**options):
    model = torchmam.Field(lambda u, space: space.laplacian(u) + u - u**3, length=4.0, **options)
    low = torch.full((model._size,), -1.0, dtype=torch.float64)
    return model, low, -low


CASES = {
    "plane": lambda: SMALL["maier-stein-10"][:3],
    "ring": lambda: up(models.Schlogl(sites=16, gamma=1.0), 0)[:3],
    "torus": lambda: field(points=(12, 12), spectrum=lambda k: 1 / (1 + k * k)),
    "walls": lambda: field(points=130, boundary="neumann"),
}


def relaxation(name, cells=40, duration=None, **settings):
    model, start, end = CASES[name]()
    phi = cold_starts(System([model], start), torch.stack([start, end])[None], cells + 1)[0]
    durations = None if duration is None else phi.new_full((len(phi),), duration)
    return Relaxation(
        UpwindScheme(System([model], start), phi, 0 * phi, durations, GDA(**settings)), phi, 0 * phi
    )


def on_meta(thing, seen):
    """A copy of a solver's object with every tensor on the meta device. Models must follow by themselves."""
    if isinstance(thing, torch.Tensor):
        return thing.to("meta")
    if type(thing) in (list, tuple):
        return type(thing)(on_meta(part, seen) for part in thing)
    if not type(thing).__module__.startswith(("torchmam._dynamics", "torchmam._solvers")):
        return thing
    if id(thing) not in seen:
        seen[id(thing)] = twin = copy.copy(thing)
        vars(twin).update({name: on_meta(part, seen) for name, part in vars(thing).items()})
    return seen[id(thing)]


def test_the_checks_catch_what_they_are_for():
    ones = torch.ones(3)
    with Operations() as seen, Copies() as copies:
        assert ones.sum() > 0
        assert ones.tolist()
        torch.linalg.inv(ones.diag())
        with pytest.raises(pytest.fail.Exception), torch.device("meta"):
            ones + torch.ones(3)
    assert (seen.reads, copies.count) == (2, 1)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in CASES]
    + [
        ("plane", {"duration": 5.0}),
        ("ring", {"order": 1, "alpha": 1.0, "step": 0.01, "precondition": False}),
    ],
)
def test_steps_run_on_a_device_that_cannot_be_read(name, options):
    moved = on_meta(relaxation(name, **options), {})
    with Operations() as seen:
        moved.advance(2)
    assert moved.state.is_meta
    assert seen.counts["linalg_solve_triangular"] >= 2


@pytest.mark.parametrize("name", ["plane", "ring"])
def test_the_host_reads_nothing_between_checks(name):
    running = relaxation(name)
    with Operations() as seen, Copies() as copies:
        for _ in range(4):  # enough for oscillation to be judged
            running.advance(2)
    assert (seen.reads, copies.count) == (0, 0)


def test_a_step_has_no_loop_over_points_and_a_linear_cost():
    def step(cells):
        running = relaxation("ring", cells)
        running.advance(2)
        with Operations() as seen:
            running.advance(2)
        return seen

    short, long = step(200), step(2000)
    assert long.counts.total() < 1.25 * short.counts.total()
    assert long.written < 12 * short.written


def test_a_gda_solve_reads_once_per_check():
    reads, solver = [], GDA(points=33, refine=False, max_steps=4 * WINDOW)
    with Operations() as seen, Copies() as copies:
        minimize_action(
            *CASES["plane"](),
            solver=solver,
            check=False,
            callback=lambda _: reads.append(seen.reads + copies.count),
        )
    assert torch.tensor(reads).diff().tolist()[1:] == [1, 1]  # after the first, the iteration is tuned again


def solved_beside_meta(problem, **options):
    """A tensor made without a device lands on meta here, as it would land on the CPU beside a GPU."""
    with torch.device("meta"), Operations():
        result = minimize_action(*problem, check=False, **options)
    assert result.path.device.type == "cpu"
    return result


@pytest.mark.parametrize("solver", ["gda", "newton"])
@pytest.mark.parametrize(("name", "duration"), [("plane", None), ("plane", 3.0), ("ring", None)])
def test_a_whole_solve_stays_on_the_device_of_its_ends(name, duration, solver):
    problem, options = CASES[name](), {"duration": duration, "solver": solver, "tolerance": 0.1}
    if solver == "gda":  # a near guess saves steps, which are slow here
        options["initial"] = minimize_action(*problem, **options)
    assert solved_beside_meta(problem, **options).converged


def test_a_large_fields_starts_and_saddle_stay_on_the_device_too():
    problem = field(points=(17, 17))
    result = solved_beside_meta(problem, solver=GDA(points=17, refine=False, max_steps=2 * WINDOW))
    assert result.saddle.device.type == "cpu"
    assert result.unstable_directions == 1


def test_auto_takes_cuda_when_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for present, kind in ((True, "cuda"), (False, "cpu")):
        monkeypatch.setattr(torch.cuda, "is_available", lambda present=present: present)
        assert as_device("auto", torch.device("cpu")).type == kind
    with pytest.raises(torchmam.InputError, match="CUDA"):
        minimize_action(*CASES["plane"](), device="cuda")
