"""SBML and Antimony: small files of our own, and six from BioModels if TORCHMAM_SBML_DIR names them."""

import json
import os
import sys
from pathlib import Path

import pytest
import torch

import torchmam
from torchmam import ReactionNetwork

pytest.importorskip("libsbml")
antimony = pytest.importorskip("antimony")

FILES = Path(__file__).parents[2] / "examples" / "files"
TOGGLE = (FILES / "toggle.xml").read_text(encoding="utf-8")
BIOMODELS = Path(os.environ.get("TORCHMAM_SBML_DIR") or "")
needs_biomodels = pytest.mark.skipif(
    not (BIOMODELS / "states.json").is_file(), reason="TORCHMAM_SBML_DIR is not set"
)
PHI, THETA = torch.tensor([[[0.3, 0.4], [0.9, 0.05]], [[0.2, -0.5], [0.7, 0.1]]], dtype=torch.float64)


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        content = content if isinstance(content, bytes) else content.encode()
        path = tmp_path / ("model.xml" if b"<" in content[:6] else "model.ant")
        path.write_bytes(content)
        return ReactionNetwork.from_file(path, **options)

    return from_text


def sbml(text):
    """Antimony is only a short way to write these files."""
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    return antimony.getSBMLString(antimony.getMainModuleName())


def assert_same_h(model, lines, **arguments):
    other = lines if isinstance(lines, ReactionNetwork) else ReactionNetwork(lines, **arguments)
    phi, theta = PHI[:, : len(other.species)], THETA[:, : len(other.species)]
    torch.testing.assert_close(model.hamiltonian(phi, theta), other.hamiltonian(phi, theta))


@pytest.mark.parametrize("name", ["toggle.xml", "toggle.ant"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_format_and_encoding_gives_the_same_network(read, name, encoding):
    text = (
        (FILES / name).read_text(encoding="utf-8").replace("The network", "Le réseau").replace("\n", "\r\n")
    )
    model = read(text.replace("UTF-8", encoding.removesuffix("-sig")).encode(encoding))
    assert_same_h(model, ReactionNetwork.from_file(FILES / "toggle.yaml"))


def test_a_larger_volume_keeps_the_concentrations_and_multiplies_the_action():
    model = ReactionNetwork.from_file(FILES / "toggle.xml", parameters={"cell": 2.5})
    low, high = torchmam.stable_states(model).values()
    torch.testing.assert_close(high, torchmam.stable_states(model.with_parameters(cell=1))["high"])
    assert torchmam.minimize_action(model, high, low).action.item() == pytest.approx(2.5 * 2.473645, rel=2e-5)


def test_volumes_amounts_and_concentrations(read):
    model = read(
        sbml(
            "compartment small = 2, big = 5; species A in small = 3; substanceOnly species B in big = 4;"
            "J: A -> B; small*7*A - 11*B"
        )
    )
    (a, b), (p, q) = PHI.T, THETA.T
    expected = 14 * a * (q - p / 2).expm1() + 11 * b * (p / 2 - q).expm1()
    torch.testing.assert_close(model.hamiltonian(PHI, THETA), expected)
    a, b = torchmam.stable_states(model)["only"].tolist()
    assert (2 * a + b, 14 * a) == pytest.approx((10, 11 * b))
    assert model._kinetics().volumes.tolist() == [2, 1]


def test_amounts_hop_between_cells_like_concentrations(read):
    model = read("compartment c = 4; species X in c; X => ; 0*X", sites=2, hopping=3)
    (a, b), (p, q) = PHI.T, THETA.T
    expected = 2 * 3 * 4 * (a * ((q - p) / 4).expm1() + b * ((p - q) / 4).expm1())
    torch.testing.assert_close(model.hamiltonian(PHI, THETA), expected)


def test_functions_rules_and_initial_assignments(read):
    text = sbml(
        """
        function hill(x, k) x^2/(k^2 + x^2) end
        function boosted(k, x) 2*hill(x, k) end
        J1: $S => X; S*boosted(K, total)
        J2: X => Y; piecewise(X, K > 1, 2*X)*start
        J3: Y => ; root(3, Y)*log(10, 100) + 0.5*J2
        total := X + Y; K = 3*base; base = 0.5; start = total; X = base; Y = 1; S = 4
        """
    )
    lines = ["-> X; S*2*(X + Y)^2/(9*b^2 + (X + Y)^2)", "X -> Y; k", "Y ->; 2*Y^(1/3) + k*X/2"]

    def expected(b, k, level=4):
        return ReactionNetwork(lines, parameters={"b": b, "k": k, "S": level}, one_way=["R3"])

    model = read(text)
    assert_same_h(model, expected(0.5, 1.5))
    assert_same_h(model.with_parameters(base=0.25, S=1), expected(0.25, 2.5, 1))
    assert_same_h(read(text, parameters={"start": 7, "S": 2}), expected(0.5, 7, 2))
    assert_same_h(read(text, initial={"Y": 3}), expected(0.5, 3.5))


def test_a_local_parameter_hides_a_global_one(read):
    local = '</math><listOfParameters><parameter id="beta" value="5"/></listOfParameters></kineticLaw>'
    text = TOGGLE.replace("<ci>alpha</ci>", "<ci>beta</ci>").replace(
        "</math>\n        </kineticLaw>", local, 1
    )
    for options, alpha in (({}, 5), ({"parameters": {"make_u.beta": 6}}, 6)):
        expected = ReactionNetwork.from_file(FILES / "toggle.yaml", parameters={"alpha": alpha})
        assert_same_h(read(text, **options), expected)
    assert read(text).parameters["make_u_beta"] == 5


def test_a_species_is_held_on_request():
    model = ReactionNetwork.from_file(FILES / "toggle.xml", fixed={"v": 2})
    assert model.species == ("u",)
    assert_same_h(model.with_parameters(v=3), ["0 <-> u; 156/28, 1"])


def test_totals_can_be_made_a_parameter(read):
    model = read("A -> B; A - 3*B; A = 1; B = 0", initial={"A": "total"}, parameters={"total": 4})
    assert torchmam.stable_states(model.with_parameters(total=8))["only"].tolist() == pytest.approx([6, 2])


@pytest.mark.parametrize("arrow", ["->", "=>"])
def test_the_reversible_flag_does_not_decide(read, arrow):
    model = read(sbml(f"J1: A {arrow} 2 B; k*(A - B^2/4); J2: B {arrow} ; B; k = 2; A = 1; B = 1"))
    assert_same_h(model, ["A <-> 2 B; 2, 0.5", "B ->; 1"])
    assert "J1: A -> 2 B  net rate, split: forward at k*A, backward at 0.25*k*B^2" in model.describe()
    sis = read(sbml(f"{arrow} I; 2*I*(1 - I); I {arrow} ; I; I = 0.1"))
    assert_same_h(sis, ["-> I; 2*I*(1 - I)", "I ->; 1"])


def test_a_species_given_by_a_rule_is_no_backward_rate(read):
    model = read(sbml("species $A, B; A := T - B; A -> B; 2*A; B -> A; B; T = 1; B = 0"))
    assert_same_h(model, ["-> B; 2*(1 - B)", "B ->; 1"])


def test_stoichiometries_conversion_factors_and_submodels(read):
    decay = ["X ->; 1", "-> 3 X; 2"]
    assert_same_h(read("X => ; X; => n X; 2; n = 1 + m; m = 2; X = 1"), decay)
    module = "model part(X)\n X => ; X\nend\nmodel whole()\n A: part(X); => 3 X; 2; X = 1\nend"
    assert_same_h(read(module), decay)
    text = sbml("X => ; X; => X; 2; X = 1; c = 3").replace("<model ", '<model conversionFactor="c" ')
    assert_same_h(read(text), ["3 X ->; X", "-> 3 X; 2"])


@pytest.mark.parametrize(
    ("extra", "message", "options"),
    [
        ("X; E1: at time > 5: k = 3", r"events \(E1\).*model.ignore=\[events\]", {"ignore": ["events"]}),
        ("delay(X, 2)", r"delays \(in reaction J2\).*ignore=\[delays\]", {"ignore": ["delays"]}),
        ("X; 0 = z - X", r"algebraic rules.*ignore=\[algebraic_rules\]", {"ignore": "algebraic_rules"}),
        ("X*z; z' = -z; z = 1", r"rate rule for z.*model.fixed=\[z\]", {"fixed": ["z"]}),
        ("X*time", r"J2 .* depends on time.*model.parameters.time=", {"parameters": {"time": 1}}),
        ("X*z", r"J2 .* uses z, which has no value", {"parameters": {"z": 1}}),
        ("X*z; z := floor(X)", "J2 .* uses the function floor", {"parameters": {"z": 1}}),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_the_option_that_gets_past_it(read, extra, message, options):
    text = sbml(f"J1: => X; k; X = 1; k = 2; J2: X => ; {extra}")
    with pytest.raises(torchmam.InputError, match=message):
        read(text)
    assert_same_h(read(text, **options), ["0 <-> X; 2, 1"])


def test_fast_reactions_and_laws_that_cannot_be_split(read):
    text = TOGGLE.replace('id="lose_u"', 'id="lose_u" fast="true"')
    with pytest.raises(torchmam.InputError, match=r"fast \(lose_u\).*ignore=\[fast\]"):
        read(text)
    assert "ignored: reactions marked fast (lose_u)" in read(text, ignore=["fast"]).describe()
    text = "J: A -> B; ln(A/B); A = 1; B = 1"
    with pytest.raises(torchmam.InputError, match=r"reaction J .* cannot be split.*model.one_way=\[J\]"):
        read(text)
    assert "one jump" in read(text, one_way=["J"]).describe()


LAW = "<ci>alpha</ci>"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOGGLE[:900], "not well-formed XML"),
        ("<html></html>", "not SBML"),
        (TOGGLE.replace('size="1"', 'size="1,5"'), "line 16: not valid SBML"),
        ("compartment c; species X in c; c := Y; Y => X; Y; X => ; X; Y = 1", "volume of X depends on .* Y"),
        (TOGGLE.replace('size="1"', 'size="0"'), "volume of u must be positive"),
        (TOGGLE.replace('value="30"', 'value="-30"'), "make_v .* negative rate, with beta = -30"),
        (TOGGLE.replace('value="30"', 'value="NaN"'), "beta, which has no value"),
        (TOGGLE.replace('id="beta"', 'id="alpha"'), "'alpha' is used twice"),
        (TOGGLE.replace('<speciesReference species="u"', '<speciesReference species="w"'), "unknown species"),
        (TOGGLE.replace("<cn>3</cn>", ""), "repressed cannot take 2 arguments"),
        (TOGGLE.replace("<cn>1</cn>", f"<apply><ci>repressed</ci>{LAW * 3}</apply>", 1), "calling itself"),
        (TOGGLE.replace(LAW, "<apply><minus/>" * 9999 + LAW + "</apply>" * 9999), "300 deep"),
        (TOGGLE.replace(LAW, f"<apply><plus/>{LAW * 9999}</apply>"), "5000 arguments"),
        (TOGGLE.replace("<listOfSpecies>", "<listOfSpecies>" + "<species/>" * 1000), "limits are 1000"),
        (TOGGLE + " " * 20_000_000, "larger than 20 MB"),
        ("J: X => ; X = 1", "not valid Antimony|no kinetic law"),
        ("X => ; X\nX =>> ", "not valid Antimony: line 2"),
        ('import "other.ant"', "line 1: import reads another file"),
        ("X => ; " + "(" * 60 + "X" + ")" * 60, "limit of 50"),
    ],
    ids=lambda text: text[:30] if len(text) < 60 else "",
)
def test_bad_files_are_refused(read, content, message):
    with pytest.raises(torchmam.InputError, match=message):
        read(content)


def test_functions_that_multiply_without_bound_are_cut_off(read, monkeypatch):
    monkeypatch.setattr("torchmam.models._network.mathml.MAX_NODES", 1000)
    functions = "".join(f"function f{i + 1}(x) sin(f{i}(x) - f{i}(x)) end\n" for i in range(40))
    with pytest.raises(torchmam.InputError, match="with functions expanded"):
        read(f"function f0(x) x end\n{functions}X => ; f40(X)")


def test_antimony_is_stopped_at_its_time_limit(read, monkeypatch):
    monkeypatch.setattr("torchmam.models._network.documents._SECONDS", 0.2)
    chain = "".join(f"a{i + 1} := a{i}\n" for i in range(3000))  # takes the library minutes
    with pytest.raises(torchmam.InputError, match="Antimony took more than"):
        read(f"X => ; a3000\na0 := X\n{chain}")


def test_an_antimony_that_misreads_amounts_is_refused(read, monkeypatch):
    monkeypatch.setattr(antimony, "__version__", "2.14.0")
    with pytest.raises(torchmam.InputError, match=r"install 3\.1 or later"):
        read("substanceOnly species X = 4; X => ; X")


def test_entities_fetch_nothing(read, tmp_path):
    (tmp_path / "value.txt").write_text("3")
    doctype = f'<!DOCTYPE sbml [<!ENTITY n SYSTEM "{(tmp_path / "value.txt").as_uri()}">]>\n<sbml '
    with pytest.raises(torchmam.InputError, match="DOCTYPE and its entities are not read"):
        read(TOGGLE.replace("<sbml ", doctype).replace("<cn>3</cn>", "<cn>&n;</cn>"))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(torchmam.InputError, match=r"pip install '.\[sbml\]'"):
        ReactionNetwork.from_file(FILES / "toggle.xml")


def biomodel(number):
    (path,) = BIOMODELS.glob(f"BIOMD{number:010}_*.xml")
    reference = json.loads((BIOMODELS / "states.json").read_text(encoding="utf-8"))[path.name]
    return ReactionNetwork.from_file(path, ignore=["events"] * (number == 318)), reference


@needs_biomodels
@pytest.mark.parametrize("number", [26, 204, 233, 318, 485, 507])
def test_biomodels_states(number):
    model, reference = biomodel(number)
    states = torchmam.stable_states(model)
    assert list(model.species) == reference["species"]
    expected = torch.tensor([*sorted(reference["stable"]), reference["saddle"]], dtype=torch.float64)
    torch.testing.assert_close(torch.stack([*states.values(), *states.saddles]), expected, rtol=1e-6, atol=0)


@needs_biomodels
@pytest.mark.parametrize(
    ("number", "actions"),
    [
        (507, [0.11694, 8.244985]),
        (233, [float("inf"), 1.184902]),
        (485, [3.363556, 7.318890]),
        (204, None),
        (26, None),
        (318, None),
    ],
)
@pytest.mark.slow
def test_biomodels_actions(number, actions):
    model, reference = biomodel(number)
    low, high = torchmam.stable_states(model, reference["stable"], saddles=False).values()
    results = [torchmam.minimize_action(model, *ends) for ends in ((low, high), (high, low))]
    found = [result.action.item() for result in results]
    if actions is None:
        assert all(0 < result.error_estimate < 1e-4 * result.action < float("inf") for result in results)
    else:
        assert found == pytest.approx(actions, rel=1e-4)


def test_a_compartment_of_no_dimensions_keeps_its_size_in_level_3(read):
    text = sbml("compartment c = 2; species A in c = 3; J: A -> ; c*7*A")
    assert 'spatialDimensions="3"' in text
    assert_same_h(read(text.replace('spatialDimensions="3"', 'spatialDimensions="0"')), read(text))


def test_rules_and_assignments_with_no_math_do_nothing(read):
    text = sbml("species A = 3; var k = 7; var q = 1; J: A -> ; k*q*A")
    assert 'level="3" version="2"' in text
    empty = (
        '<listOfInitialAssignments><initialAssignment symbol="A"/></listOfInitialAssignments><listOfRules>'
        '<assignmentRule variable="k"/><rateRule variable="q"/></listOfRules><listOfReactions>'
    )
    assert_same_h(read(text.replace("<listOfReactions>", empty)), read(text))
