"""Starting workers, and sharing the problems among them."""

from __future__ import annotations

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from validation import record
from validation.outcome import Outcome

ROOT = Path(__file__).parents[1]
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}


def checkout(commit_or_folder: str) -> Path:
    """A folder that holds a `torchmam`. A commit's is kept under `outputs/`, with its compiled kernels."""
    if Path(commit_or_folder, "torchmam").is_dir():
        return Path(commit_or_folder).resolve()
    ask = ["git", "rev-parse", "--quiet", "--verify", f"{commit_or_folder}^{{commit}}"]
    if not (commit := subprocess.run(ask, cwd=ROOT, capture_output=True, text=True).stdout.strip()):
        sys.exit(f"{commit_or_folder} is neither a commit nor a folder that holds torchmam")
    folder = ROOT / "outputs" / "validation" / commit
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=folder.parent))
        archive = subprocess.check_output(["git", "archive", commit, "torchmam"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", draft], input=archive, check=True)
        draft.rename(folder)
    return folder


class Worker:
    """The near end of `validation.worker`."""

    def __init__(self, package: Path, scratch: str) -> None:
        self._package = package
        self._process = subprocess.Popen(
            [sys.executable, "-m", "validation.worker", str(package)],
            cwd=ROOT,
            env=os.environ | ONE_THREAD | {"TMPDIR": scratch, "PYTHONHASHSEED": "0"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            process_group=0,
        )

    def reply(self) -> str:
        assert self._process.stdout
        return self._process.stdout.readline() or sys.exit(f"the worker for {self._package} has stopped")

    def solve(self, name: str, seconds: float) -> Outcome:
        print(json.dumps([name, seconds]), file=self._process.stdin, flush=True)
        return record.decode(self.reply())[1]

    def stop(self) -> None:
        """With the fork that it may be waiting for."""
        with self._process, contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)


class Pool:
    """So many teams, each with a worker for every package. One worker of a team runs at a time."""

    def __init__(self, packages: Sequence[Path], teams: int) -> None:
        self._packages, self._count = packages, teams
        self._idle: queue.SimpleQueue[list[Worker]] = queue.SimpleQueue()
        self.names: list[str] = []

    def __enter__(self) -> Pool:
        with contextlib.ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory())
            self._threads = ThreadPoolExecutor(self._count)
            teams = [[Worker(package, scratch) for package in self._packages] for _ in range(self._count)]
            workers = [worker for team in teams for worker in team]
            for worker in workers:
                stack.callback(worker.stop)
            stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
            for worker in workers:
                self.names = json.loads(worker.reply())
            for team in teams:
                self._idle.put(team)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(self, limits: Mapping[str, float]) -> Iterator[tuple[str, list[Outcome]]]:
        """Start the problems in order, each with its limit, and yield their outcomes as they finish."""
        jobs = {self._threads.submit(self._solve, name, seconds): name for name, seconds in limits.items()}
        for job in as_completed(jobs):
            yield jobs[job], job.result()

    def _solve(self, name: str, seconds: float) -> list[Outcome]:
        team = self._idle.get()
        try:
            return [worker.solve(name, seconds) for worker in team]
        finally:
            self._idle.put(team)
