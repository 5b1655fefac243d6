"""SBML and Antimony as equations, their mathematics, and COMBINE archives."""

import io
import math
import zipfile

import numpy as np
import pytest
import torch
from command_line import FILES, actions, command

import torchmam
from torchmam import Diffusion, InputError, ReactionNetwork

pytest.importorskip("libsbml")
antimony = pytest.importorskip("antimony")

TOGGLE = (FILES / "toggle.xml").read_text(encoding="utf-8")
WELL = "x' = a*x - x^3; a = 1; x = 0.5"


@pytest.fixture
def file(tmp_path):
    def write(text):
        """Antimony is only a short way to write SBML."""
        antimony.clearPreviousLoads()
        assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
        (tmp_path / "model.xml").write_text(antimony.getSBMLString(antimony.getMainModuleName()), "utf-8")
        return tmp_path / "model.xml"

    return write


def test_rate_rules_and_reactions_make_one_drift(file):
    text = "compartment c = 2; species S in c = 3; J: S => ; c*k*S*v; v' = S - v + J; v = 2*k; k = 0.5"
    model = Diffusion.from_file(file(text))
    assert (model.variables, model._initial_state().tolist()) == (("S", "v"), [3, 1])
    assert model.drift([3, 4]).tolist() == [-6, 11]
    assert model.with_parameters(k=2)._initial_state().tolist() == [3, 4]
    held = Diffusion.from_file(file(text), fixed={"v": 5}, initial={"S": 7})
    assert (held.drift([2]).item(), held._initial_state().item()) == (-5, 7)


@pytest.mark.parametrize(
    "sigma",
    [[2, 3], (2, 3), np.array([2, 3]), torch.tensor([2.0, 3.0]), {"y": "k", "x": 2}, lambda x: (2, 3)],
)
def test_sigma_is_one_per_variable(file, sigma):
    model = Diffusion.from_file(file("x' = -x; y' = -k*y; k = 3; x = 0; y = 0"), sigma=sigma)
    assert model.hamiltonian([0, 0], [[1, 0], [0, 1]]).tolist() == [2, 4.5]


def test_the_command_line_reads_equations_and_says_what_it_left_out(file, tmp_path, capsys):
    line = f"+model=diffusion model.file={file(WELL + '; E: at time > 3: a = 2')} model.sigma.x=2"
    assert command(line, tmp_path / "run", status=2) is None
    assert "model.ignore=[events]" in capsys.readouterr().err
    content = command(f"{line} model.ignore=[events] start=low", tmp_path / "run")
    assert actions(content) == pytest.approx([1 / 8], rel=1e-5)
    assert content["notes"] == ["ignored: events (E)"]
    assert "ignored: events (E)" in capsys.readouterr().out


@pytest.mark.parametrize(("growth", "rate"), [("c' = 3; c = 2", 3), ("c := 1 + z^2; z' = 4; z = 1", 8)])
def test_a_growing_compartment_dilutes(file, growth, rate):
    model = Diffusion.from_file(file(f"compartment c; species S in c = 5; => S; 6; {growth}"))
    assert model.drift(model._initial_state())[0].item() == pytest.approx((6 - 5 * rate) / 2)


@pytest.mark.parametrize("kind", [Diffusion, ReactionNetwork])
def test_a_boundary_species_keeps_its_amount(file, kind):
    text = "compartment v, w = 1; species $B in v, X in w; v := 1 + X; B = 2; X = 1; => X; B"
    assert kind.from_file(file(text)).drift([[1], [3]]).flatten().tolist() == [2, 1]


def test_time_is_a_variable_with_no_noise_unless_it_is_frozen(file):
    path = file("x' = floor(time/24) + sin(time) - x; x = 1")
    model = Diffusion.from_file(path, sigma=[2])
    assert model.variables == ("x", "time")
    assert model.hamiltonian([1, 50], [1, 1]).item() == pytest.approx(1 + math.sin(50) + 1 + 2)
    with pytest.raises(torchmam.StatesError, match=r"depend on time.*parameters\.time=0"):
        torchmam.stable_states(model)
    assert Diffusion.from_file(path, parameters={"time": 0}).drift([1]).tolist() == [-1]


@pytest.mark.parametrize(
    ("text", "points"),
    [
        (WELL, True),
        ("=> X; time; X = 1", True),
        ("=> X; ln(2/X); X = 1", True),
        ("=> n X; 1; n := X; X = 1", True),
        ("x' = unknown; x = 1", False),
        ("=> X; 1; X => ; X; X = 1; at time > 1: X = 0", False),
    ],
)
def test_a_network_s_refusal_points_to_equations_when_they_work(file, text, points):
    with pytest.raises(InputError) as refusal:
        ReactionNetwork.from_file(file(text))
    assert ("Diffusion.from_file" in str(refusal.value)) == points
    assert "model.fixed" not in str(refusal.value)  # which would leave nothing to vary
    if points:
        assert Diffusion.from_file(file(text)).variables


TABLE = ", ".join(f"{k}/x, x < {k}/100" for k in range(1, 300))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, !a, 0) + piecewise(10, a || a, 0) + piecewise(100, a && -a, 0)", 110),
        ("piecewise(1, xor(a, x > 0, a > 1), 0) + piecewise(10, xor(a, a), 0)", 1),
        ("floor(n/n) + ceil(-a/3) + factorial(a + 1) + rem(-7, a) + quotient(-7, a)", 3),
        ("x/never + piecewise(1, x < never, 0)", 1),
        (
            "arcsin(x) + arccos(-x) + arctanh(x) + arcsinh(-a) + arccosh(a)",
            math.pi / 6 + 2 * math.pi / 3 + math.atanh(0.5) - math.asinh(2) + math.acosh(2),
        ),
        (
            "sec(x) + csc(x) + cot(x) + sech(x) + coth(x) + arccot(a)",
            1 / math.cos(0.5) + 1 / math.tan(0.25) + 1 / math.cosh(0.5) + 1 / math.tanh(0.5) + math.atan(0.5),
        ),
        ("piecewise(sqrt(x - 1), x > 1, ln(x - 2), x > 2, 4*x)", 2),
        ("rateOf(y) + rateOf(a)", 3),
        (f"piecewise({TABLE}, 0)", 102),
    ],
    ids=range(9),
)
def test_mathematics(file, formula, value):
    text = f"x' = {formula}; y' = 3; x = 0.5; y = 3; a = 2; n = 49; never = inf"
    x = torch.tensor([0.5, 3.0], dtype=torch.float64, requires_grad=True)
    drift = Diffusion.from_file(file(text)).drift(x)[0]
    assert drift.item() == pytest.approx(value)
    assert torch.autograd.grad(drift, x, materialize_grads=True)[0].isfinite().all()


@pytest.mark.parametrize(
    ("text", "state", "drift"),
    [
        ("V := 1 - X; -> X; 2*V; X => ; X; => X; 5; species $V; X = 0", [3], [-2]),
        ("A -> B; -k*B; k = 2; A = 1; B = 1", [1, 3], [6, -6]),
        ("A -> B; piecewise(A - B, on == 0, A); on = 0; A = 1; B = 1", [1, 3], [2, -2]),
        ("=> X; floor(k)/(1 + X/K); X => ; X; k = 2.5; K = inf; X = 1", [3], [-1]),
    ],
)
def test_ordinary_networks_are_read_with_their_own_drift(file, text, state, drift):
    assert ReactionNetwork.from_file(file(text)).drift(state).tolist() == drift


def test_faults_in_drawings_and_annotations_do_not_count(tmp_path):
    space = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'
    drawing = '<annotation a=">"/><layout:listOfLayouts><layout:é/>\n</layout:listOfLayouts></model>'
    (tmp_path / "drawn.xml").write_text(
        TOGGLE.replace("<sbml ", f"<sbml {space} ").replace("</model>", drawing), "utf-8"
    )
    assert ReactionNetwork.from_file(tmp_path / "drawn.xml").drift([1, 1]).tolist() == [77, 14]


def archive(path, members, master=None):
    entry = (
        '<content location="./{}" format="http://identifiers.org/combine.specifications/sbml" master="{}"/>'
    )
    entries = "".join(entry.format(name, str(name == master).lower()) for name in members)
    manifest = {"manifest.xml": f"<omexManifest>{entries}</omexManifest>"} if master is not None else {}
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in (members | manifest).items():
            packed.writestr(name, content)
    (path / "model.omex").write_bytes(buffer.getvalue())
    return path / "model.omex"


@pytest.mark.parametrize("kind", [Diffusion, ReactionNetwork])
@pytest.mark.parametrize(
    ("members", "master"),
    [
        ({"a.xml": TOGGLE.replace("156", "2"), "models/b b.xml": TOGGLE.encode("utf-16")}, "models/b b.xml"),
        ({"../a.xml": TOGGLE}, ""),
        ({"model.sbml": TOGGLE, "plan.xml": "<sedML/>"}, None),
    ],
)
def test_an_archive_gives_its_model_and_leaves_no_file(tmp_path, kind, members, master):
    path = archive(tmp_path, members, master)
    assert kind.from_file(path).drift([1, 1]).tolist() == [77, 14]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a.xml": TOGGLE, "b.xml": TOGGLE}, r"2 SBML models \(a.xml, b.xml\)"),
        ({}, "holds no SBML model"),
        ({"a.xml": TOGGLE + " " * 20_000_000}, "unpacks to more than 20 MB"),
    ],
    ids=["two", "none", "large"],
)
def test_bad_archives_are_refused(tmp_path, members, message):
    with pytest.raises(InputError, match=message):
        ReactionNetwork.from_file(archive(tmp_path, members, ""))
