"""Print the declared lower bound of everything that a user installs, as pins for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("sbml", "simulation", "launchers")]
for requirement in sum(extras, project["dependencies"]):
    print(requirement.partition(",")[0].replace(">=", "=="))
