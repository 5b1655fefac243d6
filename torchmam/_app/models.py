"""A model from the user's Python file."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchmam._dynamics.contract import as_model
from torchmam._errors import InputError, is_out_of_memory
from torchmam.models._base import Model


def from_python(file: str, name: str = "model", parameters: Mapping[str, Any] | None = None) -> Model:
    """Run `file`, and take its `name`."""
    path = Path(file)
    names = names_in(path)
    if name not in names:
        found = [key for key, value in names.items() if isinstance(value, Model)]
        remedy = f"choose one with model.name={found[0]}" if found else "assign the model to that name"
        raise InputError(f"{path} defines no {name!r}; {remedy}")
    with _blamed_on(path):
        model = names[name]() if callable(names[name]) and not isinstance(names[name], Model) else names[name]
    return as_model(model).with_parameters(**(parameters or {}))


def names_in(path: Path) -> dict[str, Any]:
    """What a Python file defines. Its folder is on the import path, as a script's is."""
    if not path.is_file():
        raise InputError(f"model.file {path} does not exist")
    if str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    with _blamed_on(path):
        return runpy.run_path(str(path))


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's code may raise anything
        if is_out_of_memory(error):
            raise
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
