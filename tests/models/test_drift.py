"""Reading a network never changes its drift, and its conserved totals follow its parameters."""

import math

import numpy as np
import pytest
import torch

import torchmam
from torchmam import InputError, ReactionNetwork
from torchmam._analysis.simulation.counts import whole_counts, with_whole_totals

SIS = ReactionNetwork(["S + I -> 2 I; 2", "I -> S; 1"], species={"I": 0.1, "S": 0.9})


@pytest.mark.parametrize(
    ("lines", "drift"),
    [
        (["-> X; X*(1 - X/10)", "X ->; 0.1"], lambda x: x * (1 - x / 10) - 0.1 * x),
        (["-> X; X*(X - 1)", "X ->; X^3"], lambda x: x * (x - 1) - x**3),
        (["-> X; 3 - X*(X - 1)*(X - 2)"], lambda x: 3 - x * (x - 1) * (x - 2)),
        (["-> X; X*(1 - X)*(X - 0.2)"], lambda x: x * (1 - x) * (x - 0.2)),
        (["-> X; X*log(7/X)"], lambda x: x * np.log(7 / x)),
        (["-> X; sin(X)", "X ->; 1"], lambda x: np.sin(x) - x),
        (["-> X; (1 - X)/(1.5 - X)", "-> X; 5"], lambda x: (1 - x) / (1.5 - x) + 5),
        (["-> X; (1 - X)/(1.1 - X)", "X ->; 1"], lambda x: (1 - x) / (1.1 - x) - x),
        (["X ->; -2*X", "X ->; X^2"], lambda x: 2 * x - x**2),
    ],
)
def test_a_law_that_turns_negative_keeps_its_drift_or_the_first_advice_does(lines, drift):
    try:
        model = ReactionNetwork(lines)
    except InputError as error:
        advice = str(error).partition("model.")[2]
        if not advice.startswith("two_way=[R1]"):
            raise
        model = ReactionNetwork(lines, two_way=["R1"])
    x = np.array([[0.1], [0.5], [1.0], [1.2], [3.0], [10.0], [20.0]])
    np.testing.assert_allclose(model.drift(x), drift(x), rtol=1e-12, atol=1e-14)
    assert model._rates(torch.from_numpy(x), {}).min() >= 0


def test_a_reversed_jump_adds_no_noise_inside_and_no_slope_at_the_edge():
    model = ReactionNetwork(["-> X; 3*X*(1 - X)"])
    assert model.hamiltonian([[0.5], [2.0]], [1.0]).tolist() == pytest.approx(
        [0.75 * math.expm1(1), 6 * math.expm1(-1)]
    )
    x = torch.tensor([[0.0], [1.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(model.drift(x).sum(), x)[0].flatten().tolist() == [3, -3]
    assert "reversed where that is negative" in model.describe()


def test_a_law_that_turns_only_at_an_extreme_size_needs_no_option():
    model = ReactionNetwork(["-> X; X*log(1e14/X)"])
    assert model.drift([[1e13], [1e15]]).flatten().tolist() == pytest.approx(
        [1e13 * math.log(10), -1e15 * math.log(10)]
    )


def test_a_net_rate_with_such_a_factor_is_still_split():
    model = ReactionNetwork(["A -> B; log(1e14/(1 + A))*(A - B)"])
    assert "net rate, split" in model.describe()
    assert model.drift([1e15, 0])[1].item() == pytest.approx(-1e15 * math.log(10))


def test_all_laws_in_doubt_are_named_at_once():
    lines = ["a: -> X; log(2/X)", "b: -> Y; cos(Y)", "c: -> Y; log(X)"]
    with pytest.raises(InputError, match=r"two_way=\[c,a,b\]"):
        ReactionNetwork(lines, two_way=["c"])


@pytest.mark.parametrize("scale", [1e-30, 1e-13, 1, 1e13, 1e40])
def test_a_net_rate_is_two_jumps_at_any_scale(scale):
    model = ReactionNetwork(["-> X; k0 - k1*X"], parameters={"k0": scale, "k1": 1})
    assert model.hamiltonian([scale], [1.0]).item() / scale == pytest.approx(2 * math.cosh(1) - 2)


@pytest.mark.parametrize(
    ("law", "value"),
    [("A^n/(A^n + 1)", 0), ("1/(1 + A^n)", 1), ("1/(1 + (2/A)^n)", 0), ("(A + X)*sqrt(1 + A^1.5)", 0)],
)
def test_a_law_has_its_exact_value_where_species_are_absent(law, value):
    model = ReactionNetwork(
        [f"-> X; {law}", "A ->; 1", "X ->; 1"], parameters={"n": 2}, species=["X", "A"], one_way=["R1"]
    )
    for n in (0.0043, torch.tensor(0.0043)):
        assert model.with_parameters(n=n).drift([0, 0]).tolist() == [value, 0]


@pytest.mark.parametrize(("term", "x"), [("exp(X)", 800), ("(2/X)^14", 0), ("X^-14", 0)])
def test_one_overflow_does_not_spoil_the_other_rates(term, x):
    model = ReactionNetwork([f"-> X; 1/(1 + {term})", "X <-> 0; 2, 1"])
    assert model.drift([x]).item() == 1 - 2 * x


def test_a_reaction_that_is_switched_off_breaks_no_conservation_law():
    model = ReactionNetwork(["A <-> B; 1, 1", "A -> 0; k"], species={"A": 2, "B": 0}, parameters={"k": 1})
    for k, state in ((0, [1, 1]), (1, [0, 0])):
        (found,) = torchmam.stable_states(model.with_parameters(k=k)).values()
        assert found.tolist() == pytest.approx(state)


def test_values_that_conserve_different_totals_share_no_batch():
    lines = ["A + 2 X <-> 3 X; 3.1, 1", "A <-> X; 0.8, 2.9", "0 <-> A; 1000*k, 1000*k"]
    model = ReactionNetwork(lines, species={"A": 1, "X": 1}, parameters={"k": 0})
    problems = [
        torchmam._problem.problem.Problem(model.with_parameters(k=k), [1, 1], [0.5, 1.5]) for k in (0, 1)
    ]
    with pytest.raises(ValueError, match="cannot share a batch"):  # which a scan answers by halving it
        torchmam._routes.solve.solve(problems)


def test_a_law_that_names_none_of_its_reactants_is_read_as_written_with_a_warning():
    with pytest.warns(UserWarning, match=r"R1 .* names none of its reactants \(X\)"):
        model = ReactionNetwork(
            ["2 X -> 3 X; k1*A", "X ->; 1"], parameters={"k1": 3}, fixed={"A": 2}, species=["X", "A"]
        )
    assert model.drift([5]).item() == 1
    assert "names none of its reactants" in model.describe()


def test_null_is_the_empty_side_unless_it_is_declared():
    lines = ["null -> X; 0.8", "X -> None; 1", "X <--> Y; 2, 3"]
    assert ReactionNetwork(lines).drift([1, 1]).tolist() == pytest.approx([0.8, -1])
    assert ReactionNetwork(lines, species=["null", "X", "Y"]).species == ("null", "X", "Y")


@pytest.mark.parametrize("size", [21, 23])
def test_gillespie_keeps_the_total(size):
    runs = torchmam.simulate(SIS, [0.5, 0.5], 1.0, size=size, samples=3)
    assert (size * runs.states.sum(-1)).flatten().tolist() == pytest.approx([size] * 3)


def test_whole_counts_keep_coupled_totals_and_those_of_a_lattice():
    laws = np.array([[1.0, 0, 1, 0], [0, 1, 2, 1]])
    counts = whole_counts(np.array([1.5, 2.0, 3.5, 0.0]), laws)
    assert ((laws @ counts).tolist(), counts[3]) == ([5, 9], 0)
    cells = whole_counts(np.full(1000, 0.4), np.ones((1, 1000)))
    assert (cells.sum(), cells.max()) == (400, 1)


def test_default_sizes_make_the_totals_whole():
    state = torch.tensor([0.25, 0.25], dtype=torch.float64)
    assert with_whole_totals([15.5, 20.7, 25.9, 31.1], SIS, state) == [16, 20, 26, 32]


def test_jumps_that_never_fire_break_no_conservation_law():
    model = ReactionNetwork(["A <-> B; 1, 1", "A -> 0; 1"])
    assert model._restricted([True, True, False])._conserved().tolist() == [[1, 1]]
    assert model._conserved() is None
