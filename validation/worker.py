"""A process that holds one checkout's torchmam, and solves the problems that it is sent.

It prints the names of all problems as one line, then answers each line `[name, seconds]` with a line of the
record. Each problem runs in a fork, so that none inherits another's caches and the kernel can stop any.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import json
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from validation import record
from validation.outcome import Outcome


def load(checkout: Path) -> None:
    """Import that torchmam, and leave the checkout's own problems out of reach."""
    sys.path.insert(0, str(checkout))
    package = importlib.import_module("torchmam")
    sys.path.pop(0)
    if Path(str(package.__file__)).resolve().parents[1] != checkout.resolve():
        sys.exit(f"{checkout} holds no torchmam")


def forked(name: str, run: Callable[[], Outcome], seconds: float) -> str:
    """The line of a problem that may take so many CPU seconds."""
    source, sink = os.pipe()
    if not (child := os.fork()):
        try:
            known = set(sys.modules)
            signal.setitimer(signal.ITIMER_PROF, seconds)
            line = record.encode(name, run())
            with open(sink, "w", encoding="utf-8") as pipe:
                json.dump([line, [module for module in sys.modules if module not in known]], pipe)
        finally:
            os._exit(0)
    os.close(sink)
    with open(source, encoding="utf-8") as pipe:
        reply = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status == -signal.SIGPROF:
        return record.encode(name, Outcome("unfinished", seconds=seconds, note=f"stopped at {seconds:.0f} s"))
    if not reply:
        return record.encode(name, Outcome("crashed", note=f"its process ended with status {status}"))
    line, imported = json.loads(reply)
    for module in imported:  # or every later problem would pay for them again
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    return line


def main(checkout: Path) -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding="utf-8")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a library that prints must not garble the replies
    load(checkout)
    from validation.cases import CASES, WARM_UP
    from validation.measure import measured

    print(json.dumps(list(CASES)), file=replies, flush=True)
    for name in WARM_UP:
        measured(CASES[name])
    for request in sys.stdin:
        name, seconds = json.loads(request)
        gc.freeze()  # a collection in the fork would copy every page
        print(forked(name, lambda name=name: measured(CASES[name]), seconds), file=replies, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main(Path(sys.argv[1]))
