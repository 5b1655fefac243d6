"""What users hand in: faulty functions are refused, and ordinary inputs and autograd modes are accepted."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchmam
from torchmam import Diffusion, Field, Hamiltonian, InputError, minimize_action, models
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.system import System


def check(model, size):
    end = torch.ones((1, size), dtype=torch.float64)
    end[:, 1:] = size > 2  # in the plane, the straight line stays on the x axis
    check_hamiltonian(System([model], end[0]), -end, end)


def through_numpy(x):
    return torch.from_numpy(x.detach().numpy())


def maier_stein(square):
    return Diffusion(lambda z: (z[:, 0] - z[:, 0] ** 3 - 10 * z[:, 0] * square(z[:, 1]), -z[:, 1]))


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (Diffusion(lambda x: x - x**3 + 0.1 * (x.roll(1) + x.roll(-1) - 2 * x)), 4),
        (Diffusion(lambda x: -x + 1e-6 * x.mean()), 2),
        (Diffusion(lambda x: -x / (1 + x.max())), 1),
        (Diffusion(lambda x: -x + x[0]), 3),
        (Diffusion(lambda x: -x, lambda x: 1 + x.norm()), 2),
        (Hamiltonian(lambda x, p: (p * (p - x)).sum(-1) + (p * p).sum()), 2),
        (Field(lambda u, space: space.laplacian(u) - u.mean(), points=8), 8),
    ],
)
def test_a_function_that_mixes_the_points_of_a_batch_is_refused(model, size):
    with pytest.raises(InputError, match=r"mixes the points.*dim=-1"):
        check(model, size)


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (maier_stein(lambda y: through_numpy(y) ** 2), 2),
        (maier_stein(lambda y: 1e-3 * y * y.detach()), 2),
        (maier_stein(lambda y: y.new_tensor([math.cos(v) for v in y.tolist()])), 2),
        (Diffusion(lambda x: -x, lambda x: 1 + x.detach() ** 2), 1),
        (Hamiltonian(lambda x, p: (p * (p.detach() - x)).sum(-1)), 1),
        (Field(lambda u, space: space.laplacian(u) + u - u.detach() ** 3, points=512), 512),
    ],
)
def test_a_function_that_hides_a_part_from_autograd_is_refused(model, size):
    with pytest.raises(InputError, match="with no NumPy"):
        check(model, size)


def on_the_axis_only(x):
    if x[:, 1].abs().max() > 0.1:
        raise ValueError("outside the table")
    return -x


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: -x.abs() * x + torch.relu(x.roll(1, -1)) + x.sign(),
        lambda x: -(x - x.amax(-1, keepdim=True).detach()).softmax(-1),
        lambda x: 1e12 - 1e-9 * x,
        lambda x: torch.tanh(1e4 * x) + torch.sin(300 * x),
        lambda x: -x * (1.01 - x * x).sqrt(),
        on_the_axis_only,
    ],
)
def test_a_sound_function_is_not_refused_for_being_rough(drift):
    assert check(Diffusion(drift), 2) is None


def test_the_remedy_for_mixing_gives_the_right_action():
    model = Diffusion(lambda x: x - x**3 + 0.1 * (x.roll(1, dims=-1) + x.roll(-1, dims=-1) - 2 * x))
    assert minimize_action(model, [-1] * 4, [1] * 4).action.item() == pytest.approx(1.458096, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_parameter_that_autograd_cannot_see_has_no_sensitivity_of_zero():
    model = Diffusion(lambda x, a: -math.exp(a) * x, parameters={"a": 0.0})
    with pytest.raises(InputError, match="cannot see how the model depends on a"):
        torchmam.sensitivities(model, minimize_action(model, 0, 1))


def test_running_out_of_memory_is_not_blamed_on_the_ends():
    with pytest.raises(RuntimeError, match="allocate memory"):
        minimize_action(Diffusion(lambda x: x.new_empty(2**55)), 0, 1)


@pytest.mark.parametrize("make", [list, np.array, np.float32, torch.tensor, lambda v: torch.tensor(v).long()])
def test_lists_arrays_and_float32_stand_for_tensors(make):
    model = Diffusion(
        lambda x, a: x @ a, make([1.0, 2.0]), parameters={"a": make([[-1.0, 0.0], [0.0, -2.0]])}
    )
    end = make([1.0, 2.0])
    assert minimize_action(model, make([0.0, 0.0]), end).action.item() == pytest.approx(3, rel=1e-5)
    assert model.drift(end).tolist() == [-1, -4]
    assert model.hamiltonian(end, [[1, 0], [0, 1]]).tolist() == [-0.5, -2]
    assert torchmam.simulate(model, end, 1e-3, size=1e9, step=1e-3).states[0, 0].tolist() == [1, 2]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_kind_of_call_works_with_autograd_off(mode, tmp_path):
    with mode():
        layer, rate = (
            torch.nn.Linear(1, 1, bias=False, dtype=torch.float64),
            torch.ones((), dtype=torch.float64),
        )
        layer.weight.fill_(1.0)
        model = Diffusion(lambda x, a: a * layer(x) - x**3, torch.ones(1), parameters={"a": rate})
        low, high = torchmam.stable_states(model).values()
        torchmam.save(minimize_action(model, low.clone(), high.clone()), tmp_path / "up.npz")
        result = minimize_action(model, low, high, initial=torchmam.load(tmp_path / "up.npz"))
        assert result.action.item() == pytest.approx(0.5, rel=1e-5)
        assert torchmam.sensitivities(model, result)["a"].item() == pytest.approx(1, rel=1e-4)
        assert model.drift(torch.tensor([2.0])).item() == -6
        network = torchmam.ReactionNetwork(["-> X; exp(-X^0.5)", "X ->; 1"])
        assert network.drift([0.0]).item() == pytest.approx(1)
    # What was made inside serves outside too.
    assert torchmam.quasipotential(model, [0, 1]).value.tolist() == pytest.approx([0.5, 0], abs=1e-8)


def test_setting_a_parameter_names_the_way_to_do_it():
    model = models.MaierStein()
    with pytest.raises(InputError, match=r"with_parameters\(beta="):
        model.beta = 1.0
    assert pickle.loads(pickle.dumps(model)).parameters["beta"] == 10
    assert pickle.loads(pickle.dumps(minimize_action)) is minimize_action
