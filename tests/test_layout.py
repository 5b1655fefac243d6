"""The shape of the package: layers, what an import costs, and pinned versions."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = sorted(path for path in (ROOT / "torchmam").rglob("*.py") if path != ROOT / "torchmam/__init__.py")
LAYERS = [
    ("_numerics",),
    ("models",),
    ("_dynamics",),
    ("_problem",),
    ("_solvers",),
    ("_routes",),
    ("_analysis",),
    ("plots", "_storage"),
    ("_api",),
    ("_app", "__main__"),
]
RANKS = {name: rank for rank, names in enumerate(LAYERS, start=1) for name in names}
APP_ONLY = ("hydra", "omegaconf", "tensorboard", "torch.utils.tensorboard")
HEAVY = ("matplotlib", "libsbml", "antimony", "numba", "rebop", "casadi")


def layer(path):
    """Helpers at the top of the package, such as the errors, come before every layer."""
    return RANKS.get(path.relative_to(ROOT).with_suffix("").parts[1], 0)


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def trees():
    return {path: ast.parse(path.read_text(encoding="utf-8")) for path in SOURCES}


def test_no_layer_imports_a_later_one(trees):
    def rank(name):
        part = f"{name}.".split(".")[1]
        return RANKS.get(part, 0 if part.startswith("_") else RANKS["_app"])  # the root imports every layer

    late = [
        (path, name)
        for path, tree in trees.items()
        for name in imported(ast.walk(tree))
        if name.split(".")[0] == "torchmam" and rank(name) > layer(path)
    ]
    assert late == []


def test_the_solvers_look_for_no_saddles(trees):
    searches = tuple(
        f"torchmam._dynamics.{name}." for name in ("search", "edges", "descents", "roots", "flow")
    )
    solvers = [path for path in trees if layer(path) == RANKS["_solvers"]]
    assert solvers
    assert [
        path for path in solvers if any(n.startswith(searches) for n in imported(ast.walk(trees[path])))
    ] == []


def test_only_the_app_uses_hydra_tensorboard_and_the_terminal(trees):
    library = {path: list(ast.walk(tree)) for path, tree in trees.items() if layer(path) < RANKS["_app"]}
    assert [path for path in library if any(n.startswith(APP_ONLY) for n in imported(library[path]))] == []
    assert [path for path in library if any(getattr(n, "id", "") == "print" for n in library[path])] == []


def test_what_the_package_imports_at_once_leaves_heavy_libraries_alone(trees):
    eager, waiting = set(), ["torchmam.__init__"]
    while waiting:
        name = waiting.pop()
        if name not in eager:
            eager.add(name)
            place = ROOT.joinpath(*name.split("."))
            for path in (place.with_suffix(".py"), place / "__init__.py"):
                if name.startswith("torchmam") and path.exists():
                    waiting += imported((trees.get(path) or ast.parse(path.read_bytes())).body)
            waiting += [name.rpartition(".")[0]] if "." in name else []
    assert "torchmam._problem.result" in eager
    assert eager.isdisjoint(HEAVY + APP_ONLY)


def test_every_dependency_is_pinned():
    def name(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    pinned = {name(line) for line in (ROOT / "constraints.txt").read_text().splitlines() if "==" in line}
    assert {name(requirement) for group in groups for requirement in group} <= pinned
