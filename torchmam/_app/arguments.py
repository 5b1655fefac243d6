"""Rewriting what users type into what Hydra takes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchmam._errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_GROUPS = ("model", "task", "solver")
_FILES = ("model.file", "initial", "resume", "task.runs", "hydra.run.dir", "hydra.sweep.dir")
_OPEN = (
    "model.parameters",
    "model.initial",
    "model.fixed.",
    "model.hopping.",
    "model.sigma.",
)  # mappings whose keys the model decides
_WITH_VALUE = (
    "-c",
    "--cfg",
    "-p",
    "--package",
    "-i",
    "--info",
    "-cd",
    "--config-dir",
    "-cp",
    "--config-path",
    "-cn",
    "--config-name",
)
_SWITCHES: tuple[str, ...] = (
    "-h",
    "--help",
    "--hydra-help",
    "--version",
    "--resolve",
    "-r",
    "--run",
    "-m",
    "--multirun",
)
_SWITCHES += ("-sc", "--shell-completion")


def prepare(arguments: Sequence[str]) -> list[str]:
    """Hydra's arguments. Overrides go first and together, since its parser takes only one run of them."""
    overrides, flags = _split(arguments)
    resumed = [item.partition("=")[2] for item in overrides if _key(item) == "resume"]
    if resumed and resumed[-1].lower() not in ("null", "true", "false"):
        earlier, earlier_flags = _command_of(Path(resumed[-1].strip("'\"")).expanduser())
        given = {_key(item) for item in overrides}
        overrides = [item for item in earlier if _key(item) not in given] + overrides
        flags = earlier_flags + flags
    overrides = [_normalised(item) for item in overrides]
    _refuse_hidden_files(overrides, flags)
    return overrides + flags


def named_directory(arguments: Sequence[str]) -> Path | None:
    """The existing one that prepared arguments choose for their run or multirun, if they do."""
    place = "hydra.sweep.dir" if {"-m", "--multirun"} & set(arguments) else "hydra.run.dir"
    named = [Path(item.partition("=")[2].strip("'\"")) for item in arguments if _key(item) == place]
    return named[-1] if named and os.path.isdir(named[-1]) else None


def choices(group: str) -> list[str]:
    """The built-in options of a config group."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def _split(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    overrides: list[str] = []
    flags: list[str] = []
    for before, item in pairwise(["", *arguments]):
        if item.startswith(("--config-dir=", "-cd=")):
            flags += item.split("=", 1)
        elif item.startswith("-") and item.partition("=")[0] not in _WITH_VALUE + _SWITCHES:
            raise InputError(f"unknown option {item}; settings are key=value with no dashes, see --help")
        elif item.startswith("-") or (before in _WITH_VALUE and "=" not in item):
            flags.append(item)
        elif "=" in item or item.startswith("~"):
            overrides.append(item)
        else:
            example = f"+model={item}" if item in choices("model") else "+model=schlogl model.gamma=4"
            raise InputError(f"cannot read {item!r}: arguments are key=value with no spaces, as in {example}")
    return overrides, flags


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _normalised(override: str) -> str:
    typed, equals, value = override.partition("=")
    key = _key(override)
    # Accents, brackets and the like need quotes, and so does a comma that is part of a name and no sweep.
    is_text = key in _FILES or (key.startswith("model.sigma") and value[:1] not in "[{")
    if is_text and (not _parses(f"key={value}") or ("," in value and os.path.exists(value))):
        value = QuotedString(value, Quote.single).with_quotes()
    if key in _GROUPS:  # no defaults list takes both `+model=x` and `model=x`
        typed = key
        if equals and not _is_name(value):
            raise InputError(f"{key}= needs a name; choose from: {', '.join(choices(key))}")
    elif key.startswith(_OPEN) or typed == f"+{key}":  # `+` alone fails where the key exists
        typed = typed if key.startswith("hydra/") else f"++{key}"
    return typed + equals + value


def _is_name(value: str) -> bool:
    """Hydra reads `null`, numbers and lists as such, and then fails with a traceback."""
    if not value or not _parses(f"key={value}"):
        return False
    parsed = OverridesParser.create().parse_override(f"key={value}")
    return parsed.is_sweep_override() or isinstance(parsed.value(), str)


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def _refuse_hidden_files(overrides: list[str], flags: list[str]) -> None:
    """Hydra prefers a built-in file to the user's of the same name, and would not say so."""
    folders = [Path(value) for flag, value in pairwise(flags) if flag in ("-cd", "--config-dir")]
    chosen = [(_key(item), name) for item in overrides for name in item.partition("=")[2].split(",")]
    for folder in folders:
        for group, name in chosen:
            file = folder / group / f"{name}.yaml"
            if group in _GROUPS and name in choices(group) and file.exists() and not CONF.samefile(folder):
                raise InputError(f"{file} would be ignored, since a built-in {group} has its name; rename it")


def _command_of(directory: Path) -> tuple[list[str], list[str]]:
    """The overrides and flags that repeat, in the same place, the run or multirun in `directory`."""
    many = (directory / "multirun.yaml").exists()
    record = directory / ("multirun.yaml" if many else ".hydra/hydra.yaml")
    try:
        stored = yaml.safe_load(record.read_bytes())["hydra"]
        overrides = stored["overrides"]["task"] + (stored["overrides"]["hydra"] if many else [])
        folders = [s["path"] for s in stored["runtime"]["config_sources"] if s["provider"] == "command-line"]
    except (OSError, yaml.YAMLError, KeyError, TypeError) as error:
        raise InputError(
            f"cannot resume {directory}: it is not the directory of a run or multirun"
        ) from error
    place = "hydra.sweep.dir" if many else "hydra.run.dir"
    overrides = [item for item in overrides if _key(item) not in (place, "hydra.mode")]
    overrides.append(f"{place}={QuotedString(str(directory), Quote.single).with_quotes()}")
    return overrides, [part for folder in folders for part in ("-cd", folder)] + ["--multirun"] * many
