"""Finding stable states and saddles, against models whose fixed points are known."""

import math

import pytest
import torch

import torchmam
from torchmam import ReactionNetwork, stable_states


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_points(found, expected, rtol=1e-9):
    found = found if isinstance(found, torch.Tensor) else torch.stack(list(found.values()))
    torch.testing.assert_close(found, tensor(expected), rtol=rtol, atol=0)


def double_well(x):
    return x - x**3


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_states_are_found_in_any_units(unit):
    def drift(z):
        x, y = z[:, 0] / unit - 3, z[:, 1]
        return unit * 1e3 * double_well(x), x + 2 - y

    states = stable_states(torchmam.Diffusion(drift))
    assert list(states) == ["low", "high"]
    assert_points(states, [[2 * unit, 1], [4 * unit, 3]])
    assert_points(states.saddles, [[3 * unit, 2]])
    assert (states.unstable_directions, states.connections) == ((1,), (("low", "high"),))


def test_all_nine_fixed_points_of_two_double_wells():
    states = stable_states(torchmam.Diffusion(double_well, [1, 1]))
    assert_points(states, [[-1, -1], [-1, 1], [1, -1], [1, 1]])
    assert states.unstable_directions == (1, 1, 1, 1, 2)
    assert_points(states.saddles, [[-1, 0], [0, -1], [0, 1], [1, 0], [0, 0]])
    assert states.connections[:2] == (("state1", "state2"), ("state1", "state3"))


@pytest.mark.parametrize(
    "roots", [(1e-4, 1.0, 1e4), (1.0, 1.001, 1.002), (3e5, 4e5, 2e6), (1e-7, 2e-7, 5e-7)]
)
def test_concentrations_of_every_size(roots):
    a, b, c = roots
    lines = [f"0 <-> X; {a * b * c}, {a * b + b * c + a * c}", f"2 X <-> 3 X; {a + b + c}, 1"]
    states = stable_states(ReactionNetwork(lines))
    assert_points(torch.stack([states["low"], *states.saddles, states["high"]]), [[a], [b], [c]], 1e-8)


def test_the_search_repeats_and_leaves_the_generator_alone():
    model, before = torchmam.Diffusion(double_well), torch.get_rng_state()
    first, second = stable_states(model), stable_states(model)
    assert torch.equal(first["high"], second["high"])
    assert torch.equal(torch.get_rng_state(), before)


def test_guesses_are_polished_to_the_state_that_they_flow_to():
    model = torchmam.Diffusion(double_well)
    # Newton's method alone would take 0.1 to the saddle, and 0.5 to -1.
    states = stable_states(model, [0.1, -7, 0.5])
    assert_points(states, [[-1], [1]])
    assert_points(states.saddles, [[0]])
    assert_points(stable_states(model, {"right": [0.5]}, saddles=False), [[1]])
    assert list(stable_states(model, {"b": [2], "a": [-2]})) == ["b", "a"]


def test_states_share_the_conserved_totals():
    lines = ["A + B <-> C; 2, 1"]
    model = ReactionNetwork(lines, species={"A": "total", "B": 1.5, "C": 0}, parameters={"total": 2})
    assert_points(stable_states(model), [[1, 0.5, 1]])
    assert_points(stable_states(model, [[5, 0.1, 3]]), [[1, 0.5, 1]])
    assert_points(stable_states(model.with_parameters(total=0)), [[0, 1.5, 0]])
    with pytest.raises(torchmam.StatesError, match="conserves a total"):
        stable_states(ReactionNetwork(lines))
    assert_points(stable_states(ReactionNetwork(lines), [[2, 1.5, 0]]), [[1, 0.5, 1]])


def test_a_stable_origin_is_exact_and_absorbing():
    model = ReactionNetwork(["Y -> 2 X; 8", "2 X -> X + Y; 1", "X + Y -> Y; 1", "X ->; 1.5"], species="X Y")
    for states in (stable_states(model), stable_states(model, [[0.3, 0.1], [9, 9]])):
        assert_points(states, [[0, 0], [6, 4.5]])
        assert_points(states.saddles, [[2, 0.5]])
        assert states.absorbing == ("low",)


def test_an_epidemic_can_reach_the_unstable_state_with_no_disease():
    model = ReactionNetwork(["0 <-> S; 1, 1", "S + I -> 2 I; R", "I ->; 1"], parameters={"R": 4})
    for states in (stable_states(model), stable_states(model, [[0.4, 0.4], [3, 0]])):
        assert_points(states, [[0.25, 0.75], [1, 0]])
        assert states.absorbing == ("high",)
    assert list(stable_states(model.with_parameters(R=0.5))) == ["only"]


def test_the_states_are_the_law_s_own_beyond_its_pole_too():
    model = ReactionNetwork(["-> X; (1 - X)/(1.1 - X)", "X ->; 1.2*X/(0.7 + X) + X/2"])
    low, high = stable_states(model).values()
    assert 0 < low < 1 < 1.1 < high
    assert model.drift([1.2]).item() == pytest.approx(2 - 1.44 / 1.9 - 0.6)


def test_a_model_that_knows_its_states_still_gets_its_saddle():
    states = stable_states(torchmam.models.Schlogl(gamma=4.0, sites=40))
    assert_points(
        torch.stack([states["low"], *states.saddles, states["high"]]), [[x] * 40 for x in (0.5, 1, 1.6)]
    )
    growing = sum(4 * 4 * math.sin(math.pi * k / 40) ** 2 < 0.3 for k in range(40))
    assert states.unstable_directions == (growing,)


@pytest.mark.parametrize(("boundary", "growing"), [("periodic", 5), ("neumann", 8)])
def test_a_large_lattice_has_uniform_states(boundary, growing):
    lines = ["0 <-> X; 0.8, 2.9", "2 X <-> 3 X; 3.1, 1"]
    states = stable_states(ReactionNetwork(lines, sites=(64, 64), hopping=21, boundary=boundary))
    assert_points(states, [[0.5] * 4096, [1.6] * 4096])
    assert states.unstable_directions == (growing,)


@pytest.mark.slow
def test_a_turing_unstable_state_is_not_called_stable():
    lines = ["0 <-> X; 2, 1", "2 X + Y -> 3 X; 1", "X -> Y; 4"]
    model = ReactionNetwork(lines, sites=12, hopping={"X": 1, "Y": 1})
    assert_points(stable_states(model), [[2] * 24])
    patterned = model.with_parameters(hopping_Y=10)
    with pytest.raises(torchmam.StatesError, match="form a pattern"):
        stable_states(patterned)
    wave = torch.cos(torch.arange(12, dtype=torch.float64) * math.pi / 3)
    (state,) = stable_states(patterned, [torch.cat([2 + wave, 2 - 0.2 * wave])], saddles=False).values()
    assert patterned.drift(state).abs().max() < 1e-10
    assert state[:12].std() > 0.5


@pytest.mark.parametrize(
    ("drift", "guesses", "message"),
    [
        (lambda x: x, None, "found no stable state"),
        (torch.sin, None, "give guesses for those that matter"),
        (lambda x: x**3 - x, [0.1, 3], "guess 2 leads to no stable state"),
        (double_well, {"a": 1.2, "b": 0.8}, "'a' and 'b' lead to the same state"),
        (double_well, [[1], [1, 2]], "states of one size"),
        (double_well, [math.nan], "NaN"),
    ],
)
def test_what_cannot_be_answered_is_refused(drift, guesses, message):
    with pytest.raises(torchmam.InputError, match=message):
        stable_states(torchmam.Diffusion(drift), guesses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "guess", "words"),
    [
        (
            lambda x: (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8,
            [8.1, 8, 8, 8, 8, 8],
            "never settles",
        ),
        (lambda x: 1 + x**2 / (1 + x**2), [1.0], "move it closer"),
    ],
    ids=["chaos", "escape"],
)
def test_a_guess_that_never_settles_is_told_from_one_that_runs_away(drift, guess, words):
    with pytest.raises(torchmam.StatesError, match=words):
        torchmam.stable_states(torchmam.Diffusion(drift), [guess])


def test_a_ripple_that_shortens_newtons_steps_far_out_makes_no_states():
    def drift(point):
        x, y = point.unbind(-1)
        slope_x, slope_y = x + x**3 + 0.25 * y * torch.cos(x * y), 2 * y + 0.25 * x * torch.cos(x * y)
        turn = 1 + 0.5 * torch.sin(x + 2 * y)
        return -slope_x - turn * slope_y, -slope_y + turn * slope_x

    states = torchmam.stable_states(torchmam.Diffusion(drift))
    assert list(states) == ["only"]
    assert states["only"].abs().max() < 1e-10
    assert len(states.saddles) == 0


def test_many_states_in_a_bounded_region_are_all_found():
    found = torchmam.stable_states(torchmam.Diffusion(lambda x: x - x**3, [1.0] * 5), saddles=False)
    assert len({tuple(state.round().tolist()) for state in found.values()}) == 32


def test_states_that_go_on_for_ever_are_refused():
    with pytest.raises(torchmam.StatesError, match="perhaps without end"):
        torchmam.stable_states(torchmam.Diffusion(torch.sin, [1.0]))
