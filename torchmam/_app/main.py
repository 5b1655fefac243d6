"""From the arguments to an exit status, by way of Hydra."""

from __future__ import annotations

import os
import shlex
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchmam._app import terminal
from torchmam._app.arguments import CONF, named_directory, prepare
from torchmam._app.config_errors import explain
from torchmam._app.folder import claimed
from torchmam._app.runner import run
from torchmam._errors import ConvergenceError, InputError, TorchmamError

_NOT_CONVERGED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


class _JobError(Exception):
    """A job of a multirun failed. The arguments are its exit status and its message."""


def main(arguments: Sequence[str]) -> int:
    """Run the command line. Returns the exit status."""
    try:
        arguments = prepare(arguments)
        # A job claims its directory too, but by then Hydra has replaced the record of the command there.
        with _as_program(arguments), claimed(named_directory(arguments)):
            hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(_job)()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as stop:
        terminal.fail(str(stop) or "interrupted; resume=DIRECTORY goes on with a run or multirun")
        return _INTERRUPTED
    except _JobError as failure:
        terminal.fail(f"not every job succeeded; the first to fail was {failure.args[1]}")
        return failure.args[0]
    except (InputError, HydraException, OmegaConfBaseException, YAMLError, UnicodeError, OSError) as error:
        terminal.fail(explain(error))
        return _BAD_INPUT
    return 0


def _job(config: DictConfig) -> None:
    try:
        with claimed(Path(HydraConfig.get().runtime.output_dir)):
            run(config)
    except KeyboardInterrupt:
        settings = HydraConfig.get()
        place = settings.sweep.dir if settings.mode == RunMode.MULTIRUN else settings.run.dir
        again = shlex.quote(f"resume={place}")
        raise KeyboardInterrupt(f"interrupted; to go on, run: python -m torchmam {again}") from None
    except (TorchmamError, HydraException, OmegaConfBaseException) as error:
        status = _NOT_CONVERGED if isinstance(error, ConvergenceError) else _BAD_INPUT
        if HydraConfig.get().mode != RunMode.MULTIRUN:
            terminal.fail(explain(error))
            sys.exit(status)  # Hydra would add a line of its own to an exception
        message = f"job {HydraConfig.get().job.num}: {explain(error)}"
        terminal.fail(message)
        raise _JobError(status, message) from None  # an exit would abort the other jobs


@contextmanager
def _as_program(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and hands errors on only if told to. A polite kill acts as Ctrl-C."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    in_charge = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchmam", *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
