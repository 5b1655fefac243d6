"""A model from the user's Python file."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchmam._dynamics.contract import as_model
from torchmam._errors import InputError, is_out_of_memory
from torchmam.models._base import Model


def from_python(file: str, name: str = "model", parameters: Mapping[str, Any] | None = None) -> Model:
    """Run `file`, with its folder on the import path as a script has, and take its `name`."""
    path = Path(file)
    if not path.is_file():
        raise InputError(f"model.file {path} does not exist")
    if str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path))
        model = names.get(name)
        model = model() if callable(model) and not isinstance(model, Model) else model
    except Exception as error:  # the user's code may raise anything
        if is_out_of_memory(error):
            raise
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    if name not in names:
        found = [key for key, value in names.items() if isinstance(value, Model)]
        remedy = f"choose one with model.name={found[0]}" if found else "assign the model to that name"
        raise InputError(f"{path} defines no {name!r}; {remedy}")
    return as_model(model).with_parameters(**(parameters or {}))
