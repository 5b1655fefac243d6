"""Reaction networks from text: their jumps, their structure, their lattices and their actions."""

import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmam
from torchmam import ReactionNetwork

FILES = Path(__file__).parents[2] / "examples" / "files"


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def probes(n, *batch):
    phi, theta = torch.rand((2, *batch, n), generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return 0.05 + 0.4 * phi, theta - 0.5


def assert_same_h(model, other, scale=1.0):
    phi, theta = probes(len(model.species) * (model._grid.cells if model._grid else 1), 2, 3)
    torch.testing.assert_close(model.hamiltonian(scale * phi, theta), other.hamiltonian(scale * phi, theta))


def test_h_is_the_sum_over_jumps():
    model = ReactionNetwork(
        """
        2 X + Y -> 3 X; k          # mass action
        flip: X <-> Y; 2, 1e-3
        A -> Y; k
        -> X; Y^n / (1 + Y^n)
        """,
        parameters={"k": 3, "n": 2.5},
        fixed={"A": 7},
    )
    phi, theta = probes(2, 4)
    (x, y), (p, q) = phi.T, theta.T
    expected = (3 * x * x * y + 1e-3 * y) * (p - q).expm1() + 2 * x * (q - p).expm1() + 21 * q.expm1()
    torch.testing.assert_close(model.hamiltonian(phi, theta), expected + p.expm1() / (1 + y**-2.5))
    assert (model.species, dict(model.parameters)) == (("X", "Y"), {"k": 3, "n": 2.5, "A": 7})
    assert_same_h(pickle.loads(pickle.dumps(model)), model)


@pytest.mark.parametrize(
    "reactions",
    [
        "\n  - 2X + NO => 3 X; k\n  - ∅ ⇌ NO; 1, 2",
        "\n  - a: X + X + NO → 3*X; k\n  - b: <-> NO; 1; 2",
        "\n  2 X + NO -> 3 X: k\n  0 <-> NO: [1, 2]",
        " |\n  2 X + NO -> 3 X; k*X^2*NO\n  0 <-> NO; 1 - 2*NO  # a net rate",
    ],
)
def test_ways_to_write_a_line(tmp_path, reactions):
    (tmp_path / "n.yaml").write_text(f"parameters: {{k: 3}}\nreactions:{reactions}", encoding="utf-8")
    plain = ReactionNetwork(["2 X + NO -> 3 X; 3", "-> NO; 1", "NO ->; 2"])
    assert_same_h(ReactionNetwork.from_file(tmp_path / "n.yaml"), plain)


VALUES = {"a": 2.0, "b": 3.0, "K": 0.7, "off": 0.0}


@pytest.mark.parametrize(
    ("line", "forward", "backward"),
    [
        ("A -> B; a*A - b*B", "a*A", "b*B"),
        ("A -> B; -a*(B - A)/K", "a*A/K", "a*B/K"),
        ("A -> B; (a*A/K - b*B)/(1 + A/K + B)", "a*A/K/(1 + A/K + B)", "b*B/(1 + A/K + B)"),
        ("A -> B; a*A*(1 - B/(A*K))", "a*A", "a*B/K"),
        ("A -> B; a*A - off*B", "a*A", "off*B"),
        ("A -> A + B; A*(a - b*B)", "a*A", "b*A*B"),
        ("A -> B; A*(2 - A/(K + A)) - B^a", "A*(2 - A/(K + A))", "B^a"),
    ],
)
def test_a_net_rate_is_split(line, forward, backward):
    left, right = line.split(";")[0].split("->")
    model = ReactionNetwork([line, "B -> A; 1"], parameters=VALUES)
    jumps = [f"{left}->{right}; {forward}", f"{right}->{left}; {backward}", "B -> A; 1"]
    assert_same_h(model.with_parameters(off=5), ReactionNetwork(jumps, parameters=VALUES | {"off": 5}))
    assert "net rate, split" in model.describe()


@pytest.mark.parametrize(
    ("law", "scale"),
    [
        ("a*X*(X - 1)", 100),
        ("a*X*(X - 1/b)*(X - 2/b)", 100),
        ("a*(X^2 - X)/2", 100),
        ("a*X*(1 - X)", 1),
        ("a*X*(1 - X/K)", 1),
        ("a*(K - X)", 1),
        ("a*(1 - X)/(K + 1 - X)", 1),
        ("a*(1 - X^2/(K + X^2))", 1),
        ("1 - exp(-a*X)", 1),
        ("(b - a)*X", 1),
    ],
)
def test_a_minus_sign_need_not_be_a_backward_rate(law, scale):
    lines = [f"grow: -> X; {law}", "X ->; 1"]
    model = ReactionNetwork(lines, parameters=VALUES)
    assert_same_h(model, ReactionNetwork(lines, parameters=VALUES, one_way=["grow"]), scale)
    assert "one jump" in model.describe()


def test_a_law_in_doubt_is_refused_and_either_option_settles_it():
    lines = ["grow: X -> 2 X; 2*X*(1 - X)", "-> X; 0.1", "X ->; 1"]
    with pytest.raises(torchmam.InputError, match=r"grow .* model.two_way=\[grow\].*model.one_way=\[grow\]"):
        ReactionNetwork(lines)
    split = ReactionNetwork(["X <-> 2 X; 2, 2", *lines[1:]])
    assert_same_h(ReactionNetwork(lines, two_way=["grow"]), split)
    single = ReactionNetwork(lines, one_way=["grow"])
    assert single._rates(tensor([[0.5], [2.0]]), {})[:, 0].tolist() == [0.5, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reactions": "X -> Y"}, "has no rate"),
        ({"reactions": "X -> Y; 1 Y -> X; 2"}, "several reactions.*starts with a dash"),
        ({"reactions": "X = Y; 1"}, "needs one arrow"),
        ({"reactions": "X -> Y; 1, 2"}, "-> takes one"),
        ({"reactions": "X <-> Y; 1"}, "needs two rate constants"),
        ({"reactions": "X <-> Y; 0,5"}, "decimals with a point"),
        ({"reactions": "X <-> Y; 2*X"}, "no backward part"),
        ({"reactions": "X Y -> 0; 1"}, "'X Y' is not a species"),
        ({"reactions": ["X ->; 1", "-> X; kk"]}, r"reactions\[1\]: unknown name 'kk'"),
        ({"reactions": "X -> Z; 1", "species": ["X", "Y"]}, "unknown species 'Z'"),
        ({"reactions": "a: X ->; 1\na: -> X; 1"}, "two reactions are named a"),
        ({"reactions": []}, "no reactions"),
        ({"reactions": "X -> X; 1"}, "no reaction changes"),
        ({"reactions": "X ->; k", "parameters": {"k": -1}}, "negative rate, k.X, with k = -1"),
        ({"reactions": "-> X; 1 + k*X", "parameters": {"k": -1}}, "negative rate, with k = -1"),
        ({"reactions": "X ->; X/k", "parameters": {"k": 0}}, "NaN or infinite"),
        ({"reactions": "X ->; k", "parameters": {"k": math.nan}}, "NaN"),
        ({"reactions": "X ->; 1", "species": {"X": -1}}, "initial value of X"),
        ({"reactions": "A -> X; 1\nX ->; 1", "fixed": ["A"]}, "uses A, which has no value"),
        ({"reactions": "X <-> Y; 1, 1\nX -> Y; 2*Y"}, "when no X is left"),
        ({"reactions": "X <-> Y; 1, 1\nX -> Y; X*log(X/Y)"}, r"cannot be split.*one_way=\[R2\]"),
        ({"reactions": "X <-> Y; 1, 1\nX -> Y; X - 0.5"}, "backward part .* when no Y is left"),
        ({"reactions": "X ->; 1", "one_way": ["J"]}, "unknown reaction 'J'"),
        ({"reactions": "X ->; 1", "sites": 4}, "needs hopping"),
        ({"reactions": "X ->; 1", "hopping": 4}, "number of sites"),
        ({"reactions": "X ->; 1", "sites": 4, "hopping": -1}, "hopping rate of X"),
        ({"reactions": "X ->; 1", "sites": 2.5, "hopping": 1}, "whole number"),
        ({"reactions": "X ->; 1", "sites": (2000, 2000), "hopping": 1}, "limit is 1000000"),
        ({"reactions": ["X ->; 1"] * 5001}, "limits are 1000 and 5000"),
    ],
)
def test_bad_networks_are_refused(arguments, message):
    with pytest.raises(torchmam.InputError, match=message):
        ReactionNetwork(**arguments)


def test_a_changed_parameter_is_checked_too():
    model = ReactionNetwork(["-> X; a*X*(1 - X)", "X ->; 1"], parameters=VALUES)
    with pytest.raises(torchmam.InputError, match="negative rate"):
        model.with_parameters(a=-1)


def test_parameters_can_be_mapped_and_differentiated():
    model = ReactionNetwork(["A -> X; A*a/(1 + (X/K)^b)", "X ->; K"], parameters=VALUES, fixed={"A": 2})
    phi, theta = probes(1, 3, 5)

    def energy(x, y, b, level):
        return model._h(x, y, {**model.parameters, "b": b, "K": level, "A": level})

    b, level = tensor([1.0, 1.5, 4.0]).requires_grad_(), tensor([0.5, 1.0, 2.0]).requires_grad_()
    for row, found in enumerate(torch.vmap(energy)(phi, theta, b, level)):
        twin = model.with_parameters(b=b[row].item(), K=level[row].item(), A=level[row].item())
        torch.testing.assert_close(found, twin.hamiltonian(phi[row], theta[row]))
    assert torch.autograd.gradcheck(lambda *p: torch.vmap(energy)(phi, theta, *p), (b, level))
    assert model.hamiltonian(phi.to("meta"), theta.to("meta")).shape == (3, 5)


@pytest.mark.parametrize(
    ("law", "slope"),
    [("X^a", 0), ("X^1.5", 0), ("X^one", 1), ("1/(1 + (K/X)^one)", 1 / 0.7), ("X*Y/(X + Y)", 1)],
)
def test_h_is_smooth_where_a_species_is_absent(law, slope):
    model = ReactionNetwork([f"-> X; {law}", "0 <-> Y; 1, 1", "X ->; 1"], parameters=VALUES | {"one": 1})
    assert model.drift(tensor([[0, 1], [0, 0]]))[:, 0].tolist() == [0, 0]
    hessian = torch.autograd.functional.hessian(lambda z: model.hamiltonian(*z), tensor([[0, 1], [0, 0]]))
    assert hessian.isfinite().all()
    assert hessian[1, 0, 0, 0].item() == pytest.approx(slope - 1)


def test_the_cost_of_h_does_not_grow_with_the_number_of_reactions():
    def operations(count):
        lines = [f"X{i} + X{i + 1} <-> X{i + 2}; X{i}*X{i + 1}/(1 + X{i}^2), 2" for i in range(count)]
        phi, theta = (z.requires_grad_() for z in probes(count + 2, 3))
        seen, waiting = set(), [ReactionNetwork(lines).hamiltonian(phi, theta).grad_fn]
        while waiting:
            seen.add(node := waiting.pop())
            waiting += [child for child, _ in node.next_functions if child is not None and child not in seen]
        return len(seen)

    assert operations(30) == operations(2) < 30


@pytest.mark.parametrize("seed", range(8))
def test_conservation_laws_span_the_null_space(seed):
    rng = np.random.default_rng(seed)
    sides = rng.integers(0, 3, (1 + seed % 4, 2, 6))
    lines = [
        " <-> ".join(" + ".join(f"{n} X{i}" for i, n in enumerate(side) if n) for side in pair)
        for pair in sides
    ]
    model = ReactionNetwork([f"{line}; 1, 2" for line in lines], species=[f"X{i}" for i in range(6)])
    change, laws = sides[:, 1] - sides[:, 0], model._conserved().numpy()
    assert np.linalg.matrix_rank(laws) == len(laws) == 6 - np.linalg.matrix_rank(change)
    np.testing.assert_allclose(change @ laws.T, 0, atol=1e-12)


def test_sources_and_sinks_that_no_law_reads_are_held():
    model = ReactionNetwork(["food -> X; 1 + 0.5*X", "X -> waste; 1", "Y -> Z; 1"])
    assert model.species == ("X", "Y", "Z")  # Z is bounded by Y + Z, so it settles
    assert "read by no rate law: food, waste" in model.describe()
    assert "conserved: Y + Z" in model.describe()


@pytest.mark.parametrize(
    ("lines", "start", "end", "reason"),
    [
        (["X <-> 2 X; 1, 1"], [0], [1], "the start is absorbing"),
        (["0 <-> X; 1, 1", "X + Y <-> 2 Y; 1, 1"], [1, 0], [1, 1], "there is no Y at the start"),
        (["A -> B; 1"], [0.2, 0.8], [0.7, 0.3], "no reaction that can fire raises A - B"),
        (["A <-> B; 1, 1"], [1, 1], [2, 1], "a conserved total is 2 at the start and 3 at the end"),
    ],
)
def test_impossible_transitions_are_reported(lines, start, end, reason):
    result = torchmam.minimize_action(ReactionNetwork(lines), start, end)
    assert (result.action.item(), result.converged) == (math.inf, True)
    assert result.message.startswith("impossible: ")
    assert reason in result.message


def test_possible_transitions_are_not_called_impossible():
    cycle = ReactionNetwork(["A -> B; 1", "B -> C; 1", "C -> A; 1"])
    assert cycle._obstacle(tensor([1, 0, 0]), tensor([1e-8, 0.3333333, 0.6666666])) is None
    assert ReactionNetwork(["A -> B; 1"])._obstacle(tensor([1, 0]), tensor([0.5, 0.5])) is None


def test_the_manual_s_examples_run(tmp_path, monkeypatch):
    page = (FILES.parent.parent / "docs" / "model-files.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```(yaml|python)\n(.*?)```", page, flags=re.DOTALL)
    monkeypatch.chdir(FILES.parent.parent)
    names = {}
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        else:
            (tmp_path / "model.yaml").write_text(block, encoding="utf-8")
            kind = torchmam.Diffusion if "drift:" in block else ReactionNetwork
            assert len(torchmam.stable_states(kind.from_file(tmp_path / "model.yaml"), saddles=False)) == 2
    assert names["result"].action.item() == pytest.approx(math.log(2) - 1 / 2, rel=2e-5)


def test_toggle_switch():
    model = ReactionNetwork.from_file(FILES / "toggle.yaml")
    low, high = torchmam.stable_states(model).values()
    results = torchmam.minimize_action(model, [low, high], [high, low])
    assert [result.action.item() for result in results] == pytest.approx([11.30626, 2.473645], rel=2e-5)


@pytest.mark.parametrize("form", ["conserved", "capacity"])
def test_sis_extinction_ends_on_the_boundary(form):
    if form == "conserved":
        model = ReactionNetwork.from_file(FILES / "sis.yaml", parameters={"R": 3})
    else:
        model = ReactionNetwork(["I -> 2 I; R*I*(1 - I)", "I -> 0; 1"], parameters={"R": 3})
    states = torchmam.stable_states(model)
    (extinct,) = states.absorbing
    (endemic,) = set(states) - {extinct}
    result = torchmam.minimize_action(model, states[endemic], states[extinct])
    assert result.action.item() == pytest.approx(math.log(3) - 1 + 1 / 3, rel=2e-5)
    assert result.path[-1, 0] == 0
    assert result.path.min() >= 0


def test_concentrations_eight_orders_apart():
    """The network has detailed balance, so the action is a relative entropy."""
    model = ReactionNetwork(["0 <-> X; 1e4, 1", "X <-> Y; 1e-8, 1"])
    (state,) = torchmam.stable_states(model).values()
    torch.testing.assert_close(state, tensor([1e4, 1e-4]), rtol=1e-12, atol=0)
    end = state * tensor([1.0001, 0.1])
    result = torchmam.minimize_action(model, state, end)
    exact = (end * (end / state).log() - end + state).sum()
    assert result.action.item() == pytest.approx(exact.item(), rel=1e-4)
    assert result.path.min() > 0


@pytest.mark.parametrize("sites", [1, 2, 5])
def test_the_schlogl_ring_has_the_built_in_h(sites):
    model = ReactionNetwork.from_file(FILES / "schlogl_ring.yaml", sites=sites).with_parameters(gamma=12)
    assert_same_h(model, torchmam.models.Schlogl(gamma=12.0, sites=sites))


def test_the_schlogl_ring_has_the_built_in_action():
    model = ReactionNetwork.from_file(FILES / "schlogl_ring.yaml")
    result = torchmam.minimize_action(model, *torchmam.stable_states(model).values())
    assert result.action.item() == pytest.approx(0.1612858, rel=2e-5)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_a_lattice_is_its_cells_and_hops_written_out(boundary):
    cells = [(i, j) for i in range(3) for j in range(4)]
    lines = [f"A{i}{j} + B{i}{j} <-> C{i}{j}; 2, 3" for i, j in cells]
    for i, j in cells:
        for k, m in ((i + 1, j), (i, j + 1)):
            if boundary == "periodic" or (k, m) in cells:
                lines.append(f"A{i}{j} <-> A{k % 3}{m % 4}; 5, 5")
    written = ReactionNetwork(lines, species=[f"{name}{i}{j}" for name in "ABC" for i, j in cells])
    model = ReactionNetwork("A + B <-> C; 2, 3", sites=(3, 4), hopping={"A": 1}, boundary=boundary)
    assert_same_h(model.with_parameters(hopping_A=5), written)
    laws, expected = model._conserved(), written._conserved()
    assert torch.linalg.matrix_rank(torch.cat([laws, expected])) == len(laws) == len(expected) == 13


def test_kinetics_keeps_the_orders_of_mass_action():
    model = ReactionNetwork(["2 X + A -> 3 X; 1.5", "X -> 0; X/(1 + X)"], fixed={"A": 4})
    kinetics = model._kinetics()
    assert (kinetics.change.tolist(), kinetics.orders.tolist()) == ([[1], [-1]], [[2], [0]])
    assert kinetics.constants[kinetics.outputs[0] - 1] == 6
    with pytest.raises(torchmam.InputError, match="fraction of a molecule"):
        ReactionNetwork(["X <-> 1.5 X; 1, 1"])._kinetics()
