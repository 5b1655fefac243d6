"""Saying in one line what is wrong with a configuration."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf.errors import (
    ConfigAttributeError,
    ConfigKeyError,
    MissingMandatoryValue,
    OmegaConfBaseException,
)
from yaml import MarkedYAMLError

from torchmam._app.arguments import choices
from torchmam._errors import InputError, TorchmamError


def explain(error: BaseException) -> str:
    """The cause of an error of ours, Hydra's or OmegaConf's, with a remedy where there is one."""
    text, cause = str(error), error.__cause__
    if isinstance(error, TorchmamError):
        return text
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        options = sorted(error.options or ())
        if group == "hydra/launcher" and name.startswith(("joblib", "submitit")):
            return f'the {name} launcher is not installed; in the checkout, run pip install ".[launchers]"'
        return (
            f"unknown {group or 'config'} {name!r}{_hint(name, options)}; choose from: {', '.join(options)}"
        )
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}: {_first_line(text)}; quote its value"
    if isinstance(cause, ConfigAttributeError | ConfigKeyError) and cause.parent_node is not None:
        return str(unknown_key(str(cause.full_key), cause.parent_node))
    if missing := re.match(r"Could not override '(\w+)\..*'", text):
        return str(no_model()) if missing[1] == "model" else _first_line(text)
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
        key, _, value = ambiguous[1].partition("=")
        if key.lstrip("+") == "model.file":
            return (
                f"no file is called {value}. A comma separates files: add --multirun to run each, or, if it "
                f"is part of the name, check the path and write \"model.file='{value}'\""
            )
        return f"{ambiguous[1]} gives several values: add --multirun to run each, or write a list as [a,b]"
    if isinstance(error, MarkedYAMLError) and error.problem_mark:
        return f"{error.problem_mark.name}, line {error.problem_mark.line + 1}: {error.problem}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed; add {error.full_key}=..."
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {_first_line(text)}"
    return _first_line(text) + (f" ({_first_line(str(cause))})" if cause else "")


def no_model() -> InputError:
    return InputError(f"no model was chosen; add +model=NAME, one of: {', '.join(choices('model'))}")


def unknown_key(key: str, known: Iterable[object]) -> InputError:
    """`key` is in full, as in `model.gama`; `known` names its siblings."""
    group, _, name = key.rpartition(".")
    names = [str(item) for item in known if item not in ("_target_", "hydra")]
    if key == "model":
        return no_model()
    if group == "solver" and not names:
        return InputError(f"unknown key {key}: the default solver has no settings; add solver=gda or newton")
    if group == "task" and names in ([], ["name"]):
        return InputError(
            f"unknown key {key}: this task has no keys; task= takes {', '.join(choices('task'))}"
        )
    hint = _hint(name, names)
    if group == "model" and "parameters" in names and not hint:
        hint = f" (a parameter is set with model.parameters.{name}=...)"
    where = f"of {group} " if group else ""
    return InputError(f"unknown key {key}{hint}; the keys {where}are: {', '.join(names)}")


def _hint(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    return f" (did you mean {close[0]}?)" if close else ""


def _first_line(text: str) -> str:
    return text.strip().partition("\n")[0]
