"""Each task gives the right numbers, a CSV, a figure and events; multiruns merge into one diagram."""

import math
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from command_line import BOX, BOX_DOWN, BOX_UP, FILES, actions, command, rows, summary
from hydra.types import RunMode
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmam
from torchmam._app import monitors, resources, runner
from torchmam._app.main import main

MULTIRUN = Path(__file__).parents[1] / "data" / "format1" / "multirun"
PNG = b"\x89PNG\r\n\x1a\n" + bytes(16)


@pytest.fixture
def task(tmp_path, monkeypatch, capsys):
    """Runs a task on `dx = (h + a x - x^3) dt + noise`, whose action is twice the rise of its potential."""
    monkeypatch.setattr(runner, "render", lambda figure, suffix: PNG)  # built, but test_plots.py draws them
    (tmp_path / "well.yaml").write_text("parameters: {a: 1, h: 0}\ndrift: {x: h + a*x - x^3}\nsigma: 1")

    def run(line, name, model=f"+model=diffusion model.file={tmp_path}/well.yaml"):
        content = command(f"{model} {line}", tmp_path / "run", quiet=False)
        tags = EventAccumulator(str(tmp_path / "run")).Reload().Tags()
        assert tags["scalars"]
        assert tags["images"]
        assert not capsys.readouterr().err
        return content, rows(tmp_path / "run" / f"{name}.csv")

    return run


def test_states_with_a_species_held(task):
    content, table = task(
        "task=states model.fixed.u=3", "states", f"+model=network model.file={FILES}/toggle.yaml"
    )
    assert content["states"] == {"only": [pytest.approx(30 / 4)]}
    assert float(table[0]["v"]) == pytest.approx(30 / 4)


def test_sensitivities(task):
    content, table = task("task=sensitivities start=low", "sensitivities")
    assert content["sensitivities"][0]["values"] == pytest.approx({"a": 1, "h": -2}, rel=1e-4)
    assert {row["parameter"]: float(row["low_to_high"]) for row in table} == content["sensitivities"][0][
        "values"
    ]


def test_string(task):
    assert actions(task("task=string", "transitions", BOX)[0]) == pytest.approx([BOX_UP, BOX_DOWN], rel=1e-4)


def test_boundary(task):
    content, table = task("task=boundary task.parameter=h task.range=[-0.1,0.2]", "boundary")
    assert content["critical_value"] == pytest.approx(0, abs=1e-5)
    assert (content["below"], content["above"], list(table[0])) == ("low", "high", ["h", "up", "down"])


def test_line(task):
    line = "task=line task.parameter=h task.range=[-0.1,0.1] task.along.parameter=a task.along.values=[1,1.5]"
    content, table = task(line, "line")
    assert content["critical_values"] == pytest.approx([0, 0], abs=1e-5)
    assert [float(row["action"]) for row in table] == pytest.approx([0.5, 1.125], rel=1e-4)


@pytest.mark.slow
def test_scan_in_two_parameters(task):
    line = "task=scan task.parameter=a task.range=[0.5,2] task.points=3 task.log=true"
    content, table = task(f"{line} task.along.parameter=h task.along.values=[0,2]", "scan")
    assert content["up"] == [[pytest.approx(a * a / 2, rel=1e-5), None] for a in (0.5, 1, 2)]
    assert [row["status"] for row in table] == ["converged", "one state"] * 3


def test_an_interrupted_scan_resumes(tmp_path, monkeypatch, capsys):
    def interrupt(self, sample):
        if sample.done > 3:
            raise KeyboardInterrupt

    line = f"{BOX} task=scan task.parameter=lambda0 task.range=[0.78,0.82] task.points=5"
    with monkeypatch.context() as patch:
        patch.setattr(monitors.SampleMonitor, "__call__", interrupt)
        assert command(line, tmp_path, status=130) is None
    assert main([f"resume={tmp_path}"]) == 0
    assert "resuming from" in capsys.readouterr().out
    assert summary(tmp_path)["up"][2] == pytest.approx(BOX_UP, rel=1e-5)


@pytest.mark.parametrize("name", ["state_network", "transitions"])
def test_three_states(name, task, tmp_path):
    (tmp_path / "three.yaml").write_text("drift: {x: -x * (x^2 - 1) * (x^2 - 4)}\nsigma: 1")
    line = f"task={name}" + " task.noise=0.01" * (name == "state_network")
    content, _ = task(line, name, f"+model=diffusion model.file={tmp_path}/three.yaml")
    assert actions(content) == pytest.approx([4.5, 11 / 6, 11 / 6, 4.5], rel=1e-5)
    assert content["stable_phases"] == ["state1", "state3"]
    if name == "state_network":
        assert content["log_weights"][1] == pytest.approx(-100 * (4.5 - 11 / 6) - math.log(2), rel=1e-4)


def test_quasipotential(task):
    _, table = task("task=quasipotential task.range=[-1,1] task.points=3", "quasipotential")
    assert [float(row["quasipotential"]) for row in table] == pytest.approx([0, 0.5, 0], abs=1e-9)


def test_simulate(task):
    _, table = task("task=simulate start=[0.5] task.size=inf task.time=1 task.runs=1", "trajectories")
    assert float(table[-1]["x"]) == pytest.approx((1 + 3 * math.exp(-2)) ** -0.5, rel=1e-6)


def test_escape(task):
    content, table = task("task=escape task.size=[2,3] task.runs=20 task.step=0.05", "escape_times")
    assert actions(content) == pytest.approx([0.5], rel=1e-5)
    assert content["slope_interval"][0] < 0.5 < content["slope_interval"][1]
    assert [row["escaped"] for row in table] == ["20", "20"]


def test_a_multirun_stored_in_format_1_merges(task):
    content, table = task(f"task=merge task.runs={MULTIRUN}", "scan", "")
    assert content["axes"] == {"lambda0": [0.6, 0.78, 0.83, 1.0]}
    assert content["up"][:2] == [None, pytest.approx(0.011783626)]
    assert [(row["status"], row["phase"]) for row in table[::3]] == [
        ("one state", "low"),
        ("one state", "high"),
    ]


def test_a_merge_names_jobs_that_left_nothing_and_runs_that_do_not_fit(tmp_path, capsys):
    runs = shutil.copytree(MULTIRUN, tmp_path / "runs")
    (runs / "4" / ".hydra").mkdir(parents=True)
    assert len(command(f"task=merge task.runs={runs}", tmp_path / "a", status=1)["up"]) == 4
    assert "1 of 5 jobs left no result" in capsys.readouterr().err
    file = runs / "1" / "result.json"
    file.write_text(file.read_text().replace("models.Schlogl", "models.Other"))
    command(f"task=merge task.runs={runs}", tmp_path / "b", status=2)
    assert "differ in target" in capsys.readouterr().err


@pytest.mark.slow
def test_a_job_with_no_crossing_has_its_place_in_a_multirun_of_boundaries(tmp_path):
    line = f"-m {BOX} task=boundary task.parameter=lambda0 task.range=[0.79,0.82] model.lambda1=2.95,2.9"
    command(line, tmp_path / "jobs")
    command(f"task=merge task.runs={tmp_path}/jobs", tmp_path / "merged")
    merged = torchmam.load(tmp_path / "merged").outcome
    assert (merged.along, merged.status) == ("lambda1", ("converged", "no crossing"))
    assert merged.critical[0].item() == summary(tmp_path / "jobs" / "1")["critical_value"]


@pytest.mark.slow
def test_joblib_runs_a_scan_that_merges_with_another_into_a_plane(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    from joblib.externals.loky import get_reusable_executor

    line = f"{BOX} task=scan task.parameter=lambda0 task.values=[0.6,0.8]"
    command(f"{line} model.lambda1=3.5", tmp_path / "alone")
    try:
        command(f"-m {line} hydra/launcher=joblib hydra.launcher.n_jobs=2", tmp_path / "jobs")
    finally:
        get_reusable_executor(reuse=True).shutdown()
    content = command(f"task=merge task.runs=[{tmp_path}/jobs,{tmp_path}/alone]", tmp_path / "merged")
    assert content["axes"] == {"lambda0": [0.6, 0.8], "lambda1": [2.9, 3.5]}
    assert content["up"] == [[None, None], [pytest.approx(BOX_UP, rel=1e-5), None]]


# Submitit does not wait for the process that it starts, nor close its log files.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_submitit_runs_a_job_in_its_local_mode(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    command(f"-m {BOX} hydra/launcher=submitit_local hydra.launcher.cpus_per_task=1", tmp_path)
    assert actions(summary(tmp_path / "0")) == pytest.approx([BOX_UP, BOX_DOWN], rel=1e-5)
    assert summary(tmp_path / "0")["threads"] == 1


@pytest.mark.parametrize(
    ("launcher", "threads", "device"),
    [
        ({"_target_": "basic"}, 16, "cuda"),
        ({"_target_": "joblib", "n_jobs": 4}, 4, "cuda:2"),
        ({"_target_": "joblib", "n_jobs": -1}, 1, "cuda:2"),
        ({"_target_": "submitit", "cpus_per_task": 8}, 8, "cuda:2"),
    ],
)
def test_parallel_jobs_share_the_cores_and_take_the_gpus_in_turn(launcher, threads, device, monkeypatch):
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    job = SimpleNamespace(
        mode=RunMode.MULTIRUN, launcher=SimpleNamespace(**launcher), job=SimpleNamespace(num=5)
    )
    assert (resources.thread_share(job), str(resources.device_share(job, "auto"))) == (threads, device)


@pytest.mark.slow
def test_a_forced_file_goes_between_its_orbits_and_stores_them(tmp_path):
    content = command(
        f"+model=diffusion model.file={FILES}/seasons.yaml start=cycle1 end=cycle2", tmp_path, quiet=False
    )
    assert actions(content) == pytest.approx([0.3092741], rel=1e-5)
    run = torchmam.load(tmp_path)
    assert run.cycles["cycle1"].path.max() < 0 < run.cycles["cycle2"].path.min()
    assert not run.transitions["cycle1", "cycle2"].barrier.stable
    assert (tmp_path / "paths.png").exists()


def test_the_tasks_for_a_cycle_and_for_events(tmp_path):
    content = command(
        f"+model=diffusion model.file={FILES}/seasons.yaml task=cycle start=[1]", tmp_path / "a"
    )
    assert content["period"] == pytest.approx(2 * math.pi)
    line = "+model=ornstein_uhlenbeck task=event task.observable=2*x task.level=[2,4] task.noise=0.1"
    levels = command(line, tmp_path / "b")["levels"]
    variance = (1 - math.exp(-2)) / 2
    assert [row["action"] for row in levels] == pytest.approx([0.5 / variance, 2 / variance], rel=1e-6)
    assert levels[1]["probability_at_0.1"] == pytest.approx(
        math.erfc(2 / math.sqrt(0.2 * variance)) / 2, rel=0.02
    )
    assert torchmam.load(tmp_path / "b").outcome.converged
