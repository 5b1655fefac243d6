"""`max_seconds`: a deadline that all the work below a public function sees.

Every long loop evaluates a model, so `System` calls `check_deadline` and little else needs to. Whatever
holds a partial answer catches `OutOfTime`, and returns that as not converged.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from torchmam._checks import as_number
from torchmam._errors import ConvergenceError

Function = TypeVar("Function", bound=Callable[..., Any])

OUT_OF_TIME = "it ran out of time; raise max_seconds, or resume it"

_deadline = ContextVar("deadline", default=math.inf)
_cleanups: list[Callable[[], None]] = []


class OutOfTime(BaseException):
    """Like Ctrl-C, it must pass the handlers of faults in a user's function."""


@contextmanager
def time_limit(max_seconds: Any) -> Iterator[None]:
    """A limit of `None` leaves any outer one as it is."""
    allowed = math.inf if max_seconds is None else as_number(max_seconds, "max_seconds", above=0)
    with _until(min(_deadline.get(), time.monotonic() + allowed)):
        yield


def time_limited(function: Function) -> Function:
    """Runs a public function under its keyword argument `max_seconds`.

    If time runs out before it has any answer, that is a `ConvergenceError` with no result.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            with time_limit(options.get("max_seconds")):
                return function(*arguments, **options)
        except OutOfTime:
            if options.get("max_seconds") is None:  # the limit is a caller's
                raise
            raise ConvergenceError(
                f"{function.__name__} ran out of time before it had any answer; raise max_seconds"
            ) from None

    return cast(Function, call)


@contextmanager
def overtime() -> Iterator[None]:
    """For the little work of handing over what was reached."""
    with _until(math.inf):
        yield


def out_of_time() -> bool:
    return time.monotonic() > _deadline.get()


def check_deadline() -> None:
    if out_of_time():
        for cleanup in _cleanups:
            cleanup()
        raise OutOfTime


def when_out_of_time(cleanup: Callable[[], None]) -> None:
    """Register how to forget a cache that interrupted work may leave half filled."""
    _cleanups.append(cleanup)


@contextmanager
def _until(moment: float) -> Iterator[None]:
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)
