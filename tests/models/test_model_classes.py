"""Every class of model through `minimize_action`, with the examples in the docs and in `examples/`."""

import re
import runpy
from pathlib import Path

import pytest
import torch

import torchmam

ROOT = Path(__file__).parents[2]


def examples_of(page):
    """Each with the page's first block, which holds the imports."""
    imports, *blocks = re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text("utf-8"), re.S)
    return {f"{page}-{number}": imports + block for number, block in enumerate(blocks, 1)}


BLOCKS = examples_of("models") | examples_of("cycles") | examples_of("events")


def run_block(block):
    names = {}
    exec(block, names)
    return names


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


# Each documented action is a closed form or an independent solver's, not a record of our own output.
@pytest.mark.parametrize("block", BLOCKS.values(), ids=BLOCKS)
def test_the_manual_gives_the_actions_that_it_states(block):
    stated = float(re.search(r"# action ([\d.]+)", block)[1])
    assert run_block(block)["result"].action.item() == pytest.approx(stated, rel=1e-4)


def test_fast_slow_on_the_way_down():
    names = run_block(
        next(block for block in BLOCKS.values() if "FastSlow" in block).partition("result =")[0]
    )
    result = torchmam.minimize_action(names["model"], names["states"]["high"], names["states"]["low"])
    assert result.action.item() == pytest.approx(0.0393367, rel=1e-4)


def test_allen_cahn_between_walls_is_close_to_the_continuum():
    names = run_example("allen_cahn")
    assert names["result"].action.item() == pytest.approx(0.9329811, rel=1e-3)
    assert names["result"].action.item() == pytest.approx(names["barrier"].item(), rel=1e-5)


def test_conserved_noise_gives_the_free_energy_barrier():
    names = run_example("cahn_hilliard")
    result = names["result"]
    assert result.action.item() == pytest.approx(names["barrier"].item(), rel=1e-5)
    assert (result.path.mean(-1) + 0.6).abs().max() < 1e-12
    assert result.unstable_directions == 1


def test_the_active_term_changes_the_stable_phase():
    names = run_example("gradient_squared")
    up, down = names["up"], names["down"]
    assert up.action < down.action
    for result in (up, down):
        assert result.unstable_directions == 1
        assert names["model"].drift(result.saddle).abs().max() < 1e-8


@pytest.mark.slow
def test_coloured_noise_in_detailed_balance_gives_the_free_energy_barrier():
    def smooth(force):
        return torch.fft.irfft(torch.fft.rfft(force) / (1 + (torch.pi / 4 * torch.arange(9).double()) ** 2))

    def drift(u, space):
        return smooth(space.laplacian(u) + u - u**3 + 0.1)

    model = torchmam.Field(drift, points=16, length=8.0, sigma=2**0.5, spectrum=lambda k: 1 / (1 + k**2))
    low, high = torchmam.stable_states(model, [[-1.0], [1.0]], saddles=False).values()
    result = torchmam.minimize_action(model, low, high)
    u = torch.stack([low, result.saddle])
    energy = 0.5 * (2 * (u - u.roll(1, -1)) ** 2 + (1 - u * u) ** 2 / 4 - 0.1 * u).sum(-1)
    assert result.action.item() == pytest.approx(energy.diff().item(), rel=1e-5)
    assert result.saddle.std() > 0.1


def test_multiplicative_correlated_noise_with_a_transverse_drift():
    # With b = -a grad U + l and l . grad U = 0, the quasipotential is 2 U for any covariance a(x).
    def sigma(point):
        x, y = point.unbind(-1)
        return torch.stack([1 + y * y / 2, 0.4 * x, 0.5 + 0 * x, 1 + 0.3 * x.sin()], -1).unflatten(-1, (2, 2))

    def drift(point):
        x, y = point.unbind(-1)
        uy = 2 * y + x * x - 1
        ux = x * (x * x - 1 + uy)
        pull = sigma(point) @ sigma(point).mT @ torch.stack([ux, uy], -1).unsqueeze(-1)
        return 0.5 * torch.stack([-uy, ux], -1) - pull.squeeze(-1)

    result = torchmam.minimize_action(torchmam.Diffusion(drift, sigma), [-1, 0], [1, 0])
    assert result.action.item() == pytest.approx(0.5, rel=1e-5)


class Hopfield(torch.nn.Module):
    """The drift is minus the gradient of `energy`."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor([[1.25, 0.5], [0.25, 0.75]], dtype=torch.float32))

    def forward(self, x):
        return torch.tanh(x @ self.weight.T) @ self.weight - x

    def energy(self, x):
        return x @ x / 2 - (self.weight.double() @ x).cosh().log().sum()


def test_a_float32_module_gives_its_barrier_and_the_gradient_of_it():
    net = Hopfield()
    model = torchmam.Diffusion(net)
    low, high = torchmam.stable_states(model, [[-1, -1], [1, 1]], saddles=False).values()
    found, exact = torchmam.minimize_action(model, low, high).action, -2 * net.energy(low)
    assert found.item() == pytest.approx(exact.item(), rel=1e-5)
    slopes = [torch.autograd.grad(action, net.weight)[0] for action in (found, exact)]
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=0)
