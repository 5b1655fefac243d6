"""Running the command line inside the test process, since a new one costs seconds."""

import csv
import json
import shlex
from pathlib import Path

import pytest

from torchmam._app.main import main

FILES = Path(__file__).parent.parent / "examples" / "files"
BOX = "+model=schlogl model.sites=1"
BOX_UP, BOX_DOWN = 0.2908663 / 40, 0.1902146 / 40  # the ring's uniform paths, per site


def command(line, directory, *, status=0, quiet=True):
    """Run `line` into `directory`, and return its result.json if it wrote one."""
    arguments = shlex.split(line) + ["figures=null", "tensorboard=false"] * quiet
    assert main([*arguments, f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir={directory}"]) == status
    return summary(directory) if (directory / "result.json").exists() else None


def summary(directory):
    return json.loads((directory / "result.json").read_text(), parse_constant=pytest.fail)


def actions(content):
    return [entry["action"] for entry in content["transitions"]]


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
