"""Derivatives of the action, against finite differences and closed forms."""

import math

import pytest
import torch
from marks import slow_except

import torchmam
from torchmam import models


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def up(model, **options):
    return torchmam.minimize_action(model, *torchmam.stable_states(model, saddles=False).values(), **options)


@pytest.mark.parametrize(
    "model",
    [
        models.Toy(nu=0.5),
        models.MaierStein(beta=10.0),
        pytest.param(models.Schlogl(sites=2, gamma=0.05), marks=pytest.mark.slow),
        pytest.param(models.GinzburgLandau(points=6, diffusivity=0.02), marks=pytest.mark.slow),
    ],
    ids=["toy", "maier-stein", "two-boxes", "field"],
)
def test_one_default_solve_gives_every_derivative(model):
    result = up(model)
    found = torchmam.sensitivities(model, result)
    assert list(found) == list(model.parameters)
    for name, value in model.parameters.items():
        step = 1e-4 * abs(value)
        below, above = (
            up(model.with_parameters(**{name: value + shift}), initial=result, tolerance=1e-9).action.item()
            for shift in (-step, step)
        )
        assert found[name].item() == pytest.approx((above - below) / (2 * step), rel=1e-4), name


def test_backward_reaches_parameters_and_ends_at_a_fixed_duration():
    zeta, start, end = leaf(1.3), leaf([0.3]), leaf([1.0])
    model = models.OrnsteinUhlenbeck(zeta=zeta)
    result = torchmam.minimize_action(model, start, end, duration=2.0)
    result.action.backward()
    decay = torch.exp(-2 * zeta)
    exact = torch.autograd.grad(zeta * (end - start * decay) ** 2 / (1 - decay**2), (zeta, start, end))
    torch.testing.assert_close((zeta.grad, start.grad, end.grad), exact, rtol=1e-4, atol=0)
    torch.testing.assert_close(torchmam.sensitivities(model, result)["zeta"], exact[0], rtol=1e-4, atol=0)


def test_an_array_of_parameters_and_a_batch_keep_their_shapes():
    model = torchmam.Diffusion(lambda x, k: -k * x, parameters={"k": leaf([1.0, 2.0])})
    ends = torch.tensor([[1.0, 0.5], [0.3, -1.0], [2.0, 1.0]], dtype=torch.float64)
    found = torchmam.sensitivities(model, torchmam.minimize_action(model, [0, 0], ends))
    torch.testing.assert_close(found["k"], ends**2, rtol=1e-4, atol=0)  # S = sum(k x^2)


def test_degenerate_noise():
    def drift(point, depth):
        q, v = point.unbind(-1)
        return torch.stack([v, depth * q - q**3 - v], -1)

    model = torchmam.Diffusion(drift, sigma=[0, 2**0.5], parameters={"depth": 1.0})
    found = torchmam.sensitivities(model, torchmam.minimize_action(model, [-1, 0], [1, 0]))
    assert found["depth"].item() == pytest.approx(0.5, rel=1e-4)  # S = depth^2 / 4


def test_extinction_where_the_momentum_does_not_vanish():
    def sis(x, p, R):
        return (R * x * (1 - x) * torch.expm1(p) + x * torch.expm1(-p)).sum(-1)

    model = torchmam.Hamiltonian(sis, parameters={"R": 2.0}, positive=True)
    found = torchmam.sensitivities(model, torchmam.minimize_action(model, [0.5], [0.0]))
    assert found["R"].item() == pytest.approx(1 / 2 - 1 / 4, rel=1e-4)  # S = ln R - 1 + 1 / R


@pytest.mark.slow
def test_an_optimiser_designs_a_barrier():
    beta, result = leaf(8.0), None
    model, optimiser = models.MaierStein(beta=beta), torch.optim.SGD([beta], lr=600.0)
    for _ in range(8):
        optimiser.zero_grad()
        result = up(model, initial=result)
        ((result.action - 0.34004140) ** 2).backward()
        optimiser.step()
    assert beta.item() == pytest.approx(10, abs=0.01)


def test_a_result_that_cannot_give_derivatives_is_refused():
    model = models.Toy()
    result = up(model)
    for other, given, cause in [
        (model.with_parameters(h=0.1), result, "another model"),
        (models.Schlogl(sites=3), result, "3 variables"),
        (model, 0.5, "minimize_action"),
        (torchmam.Diffusion(lambda x: -x), result, "no named parameters"),
        (model, up(model, solver=torchmam.Newton(max_steps=1), check=False), "did not converge"),
    ]:
        with pytest.raises(torchmam.InputError, match=cause):
            torchmam.sensitivities(other, given)


def test_a_parameter_that_only_sets_a_conserved_total():
    reactions = ["S + I -> 2 I; 2", "I -> S; 1"]
    model = torchmam.ReactionNetwork(reactions, species={"S": "N - 0.1", "I": 0.1}, parameters={"N": 1.25})
    result = torchmam.minimize_action(model, [0.5, 0.75], [1.25, 0.0])
    found = torchmam.sensitivities(model, result)["N"].item()
    assert found == pytest.approx(math.log(2.5), rel=1e-4)  # S = N ln(2 N) - N + 1 / 2


def radial(z, a):
    x, y = z.unbind(-1)
    return y + x * (a - x * x - y * y), -x + y * (a - x * x - y * y)


def driven(x, t, a):
    return x - x**3 + a * torch.sin(t)


def on_orbit(model, guess):
    return torchmam.limit_cycle(model, guess)


MOVING_ENDS = {
    "from a cycle": (radial, 1.0, lambda m: (on_orbit(m, [1, 0]), [1.5, 0]), 0.5),
    "to a cycle": (radial, 1.0, lambda m: ([0.3, 0], on_orbit(m, [1, 0])), 0.5),
    "to an event": (
        radial,
        1.0,
        lambda m: (on_orbit(m, [1, 0]), torchmam.Event(lambda z: z[:, 0], 1.5)),
        0.5,
    ),
    "from a forced orbit": (driven, 0.2, lambda m: (on_orbit(m, [-1]), [0.0]), 1.0),
}


@pytest.mark.parametrize("name", slow_except(MOVING_ENDS, "from a cycle"))
def test_at_a_fixed_duration_a_cycle_moves_with_the_parameter(name, tmp_path):
    drift, a, ends, duration = MOVING_ENDS[name]
    options = {"period": 2 * math.pi} if drift is driven else {}

    def solved(value, posed_at):
        model, plain = (torchmam.Diffusion(drift, parameters={"a": v}, **options) for v in (value, posed_at))
        return model, torchmam.minimize_action(model, *ends(plain), duration=duration)

    slope = (solved(a + 5e-3, a + 5e-3)[1].action - solved(a - 5e-3, a - 5e-3)[1].action).item() / 1e-2
    model, result = solved(a, a)
    torchmam.save(result, tmp_path / "path.npz")
    for path in (result, torchmam.load(tmp_path / "path.npz")):
        assert torchmam.sensitivities(model, path)["a"].item() == pytest.approx(slope, rel=1e-3)
    solved(tensor := leaf(a), a)[1].action.backward()
    assert tensor.grad.item() == pytest.approx(slope, rel=1e-3)
