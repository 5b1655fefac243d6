"""The command line where features meet: merges of every kind, time limits, reports and locks."""

import math

import pytest
from clock import Clock
from command_line import BOX, BOX_UP, FILES, actions, command, summary
from filelock import FileLock

import torchmam
from torchmam._analysis.diagrams import family
from torchmam._api import minimize
from torchmam._app.tasks import rates
from torchmam._routes import solve

WELL = "parameters: {a: 1, h: 0}\ndrift: {x: h + a*x - x^3}\nsigma: 1"
TURNING = "parameters: {c: 0}\ndrift: {x: 0.2*sin(x - c) - sin(2*(x - c))}\nsigma: 1\nangles: [x]"
RINGS = """
parameters: {a: 0.7}
drift:
  x: -(x^2 + y^2 - a) * (x^2 + y^2 - 2) * x - 3*y
  y: -(x^2 + y^2 - a) * (x^2 + y^2 - 2) * y + 3*x
sigma: 1
"""


@pytest.fixture
def model(tmp_path):
    def written(text):
        (tmp_path / "model.yaml").write_text(text)
        return f"+model=diffusion model.file={tmp_path}/model.yaml"

    return written


@pytest.fixture
def merged(tmp_path):
    def run(line):
        command(f"-m {line}", tmp_path / "jobs")
        command(f"task=merge task.runs={tmp_path}/jobs", tmp_path / "merged")
        return torchmam.load(tmp_path / "merged").outcome

    return run


def test_a_multirun_of_rates_crosses_a_fold_and_merges(model, merged, tmp_path):
    found = merged(f"{model(WELL)} task=rates model.parameters.h=0,1")
    assert (found.status, found.phase) == (("converged", "one state"), ("both", "high"))
    assert found.prefactor[0].tolist() == pytest.approx([2**0.5 / (2 * math.pi)] * 2, rel=1e-4)
    assert "only one stable state" in found.message[1]
    assert "== high -> low ==\naction 0.5" in (tmp_path / "jobs" / "0" / "report.txt").read_text()


def test_a_multirun_still_fails_on_bad_input(model, tmp_path):
    command(f"-m {model(WELL)} start=lwo model.parameters.h=0,0.1", tmp_path / "jobs", status=2)


@pytest.mark.slow
def test_a_multirun_of_events_merges_into_the_scan_of_that_event(model, merged, tmp_path):
    line = f"{model(WELL)} task.observable=x duration=2"
    found = merged(f"{line} task=event task.level=[-0.5,-0.4] model.parameters.a=1,2")
    assert list(found.parameters) == ["task.level", "a"]
    line += " task=scan task.level=-0.4 task.parameter=a task.values=[1,2] task.rates=true"
    content = command(line, tmp_path / "scan")
    assert content["up"] == pytest.approx(found.up[1].tolist(), rel=1e-5)
    assert [pair[0] for pair in content["prefactor"]] == pytest.approx(
        found.prefactor[1, :, 0].tolist(), rel=2e-3
    )
    command(f"{line} task.observable=a*x", tmp_path / "moving", status=2)


def test_a_merge_keeps_the_names_of_states_as_an_angle_wraps(model, merged):
    found = merged(f"{model(TURNING)} model.parameters.c=-0.2,0.2")
    assert found.action.flatten().tolist() == pytest.approx([1.62, 2.42] * 2, rel=1e-5)


@pytest.mark.slow
def test_a_multirun_of_cycles_merges(model, merged):
    found = merged(f"{model(RINGS)} model.parameters.a=-0.3,0.7")
    assert (found.status, found.phase) == (("one state", "converged"), ("high", "low"))
    assert found.action[1].tolist() == pytest.approx([0.49 - 0.343 / 6, 1.3**3 / 6], rel=1e-5)
    assert found.period[:, 1].tolist() == pytest.approx([2 * math.pi / 3] * 2)


def test_a_task_for_points_names_the_cycle_that_it_cannot_take(tmp_path, capsys):
    command(f"+model=diffusion model.file={FILES}/seasons.yaml task=string", tmp_path, status=2)
    assert "is a periodic orbit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("task", "cut", "key", "value"),
    [
        ("", (minimize, "solve"), "stable_phases", ["low"]),
        ("task=rates", (rates, "rate_or_reason"), "converged", True),
        ("task=scan task.values=[0.79,0.8]", (family, "solve", 2), "status", ["converged"] * 2),
        ("task=boundary task.range=[0.7,0.9]", (family, "solve", 2), "critical_value", 0.808279),
        (
            "task=line task.range=[0.7,0.9] task.along.parameter=lambda1 task.along.values=[2.89,2.9]",
            (family, "solve", 4),
            "status",
            ["converged"] * 2,
        ),
    ],
)
@pytest.mark.slow
def test_a_run_that_is_out_of_time_stores_what_it_has_and_goes_on(
    task, cut, key, value, tmp_path, monkeypatch
):
    line = f"{BOX} {task}" + " task.parameter=lambda0" * (cut[0] is family)
    Clock(monkeypatch).run_out_at(*cut)
    content = command(f"{line} max_seconds=5", tmp_path, status=1)
    assert "ran out of time" in content["message"]
    assert (tmp_path / "checkpoint.json").exists()
    if task == "task=rates":
        assert actions(content)[0] == pytest.approx(BOX_UP, rel=1e-5)
    content = command(line + " resume=true" * (not task), tmp_path)
    assert content[key] == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize(
    "task",
    [
        "task=line task.parameter=lambda0 task.range=[0.7,0.9] "
        "task.along.parameter=lambda1 task.along.values=[2.89,2.9]",
        "task=event task.observable=rho task.level=[0.6,0.7,0.8] task.prefactors=false",
    ],
)
@pytest.mark.slow
def test_a_task_of_many_solves_does_not_repeat_those_that_it_finished(task, tmp_path, monkeypatch):
    def counted(*given):
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return solutions(*given)

    solutions, calls, stop = solve.solutions, [], None
    monkeypatch.setattr(solve, "solutions", counted)
    whole = command(f"{BOX} {task}", tmp_path / "whole")
    total, calls, stop = len(calls), [], 3
    command(f"{BOX} {task}", tmp_path / "cut", status=130)
    resumed = command(f"{BOX} {task}", tmp_path / "cut")
    assert len(calls) == total + 1
    values = [
        run.get("critical_values") or [row["action"] for row in run["levels"]] for run in (resumed, whole)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-5)
    assert not list((tmp_path / "cut").glob("checkpoint*"))


def test_a_second_run_in_one_directory_is_refused_and_changes_nothing(tmp_path, capsys):
    command(BOX, tmp_path)
    record = (tmp_path / ".hydra" / "overrides.yaml").read_text()
    with FileLock(tmp_path / ".lock"):
        command(f"{BOX} model.lambda0=0.79", tmp_path, status=2)
    assert "another run is using" in capsys.readouterr().err
    assert (tmp_path / ".hydra" / "overrides.yaml").read_text() == record
    assert actions(summary(tmp_path))[0] == pytest.approx(BOX_UP, rel=1e-5)
    command(f"{BOX} model.lambda0=0.79", tmp_path)
