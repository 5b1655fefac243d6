"""What `minimize_action` takes, gives back and refuses."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmam
from problems.references import SMALL
from torchmam import Diffusion, Hamiltonian, InputError, minimize_action, models

WELL = Diffusion(lambda x: x - x**3)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_first_example_of_a_page_gives_its_stated_action(page, tmp_path, monkeypatch):
    block = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / page).read_text("utf-8"), re.S)[1]
    monkeypatch.chdir(tmp_path)
    exec(block, names := {})
    stated = float(re.search(r"# action ([\d.]+)", block)[1])
    assert names["result"].action.item() == pytest.approx(stated, rel=1e-5)


def test_ends_of_any_kind_give_float64_and_leave_torch_alone():
    state = torch.get_rng_state()
    for start, end in [([-1], [1]), (np.array([-1.0]), np.array([1])), (torch.tensor([-1.0]), 1.0)]:
        result = minimize_action(WELL, start, end)
        assert result.path.dtype == result.action.dtype == torch.float64
        assert result.path.shape == result.momentum.shape == (len(result.time), 1)
        assert result.action.item() == pytest.approx(0.5, rel=1e-5)
    assert torch.get_default_dtype() == torch.float32
    assert torch.equal(torch.get_rng_state(), state)


def test_a_batch_of_ends_broadcasts():
    ends = torch.tensor([[0.0, 0.5], [-1.0, 2.0]]).unsqueeze(-1)
    results = minimize_action(models.OrnsteinUhlenbeck(), [0], ends)
    assert torch.allclose(results.action, ends[..., 0].double() ** 2, rtol=1e-5)
    assert results.converged.all()
    assert torch.equal(results.path[..., -1, :], ends.double())


def test_a_failed_solve_carries_its_path_and_a_remedy():
    arguments = (models.MaierStein(), [-1, 0], [1, 0])
    with pytest.raises(torchmam.ConvergenceError, match="max_steps") as caught:
        minimize_action(*arguments, solver=torchmam.Newton(max_steps=2))
    returned = minimize_action(*arguments, solver=torchmam.Newton(max_steps=2), check=False)
    assert not returned.converged
    assert torch.equal(returned.path, caught.value.result.path)


@pytest.mark.parametrize(("name", "stop"), [("maier-stein-10", 1), ("muller-brown", 10), ("kramers-0.3", 3)])
def test_an_interrupted_solve_resumes_to_the_same_answer(name, stop, tmp_path):
    case, file = SMALL[name], tmp_path / "checkpoint.npz"

    def interrupt(progress):
        if progress.step == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimize_action(case.model, case.start, case.end, checkpoint=file, callback=interrupt)
    assert file.exists()
    resumed = minimize_action(case.model, case.start, case.end, checkpoint=file)
    assert resumed.action.item() == pytest.approx(case.action, rel=1e-5)


def test_a_saved_result_starts_a_solve_on_another_grid(tmp_path):
    coarse, fine = (models.GinzburgLandau(points=points, diffusivity=0.02) for points in (12, 20))
    torchmam.save(minimize_action(coarse, *coarse._known_states().values()), tmp_path / "coarse.npz")
    ends = fine._known_states().values()
    warm = minimize_action(fine, *ends, initial=torchmam.load(tmp_path / "coarse.npz"))
    assert warm.path.shape[1] == 20
    assert warm.action.item() == pytest.approx(minimize_action(fine, *ends).action.item(), rel=1e-5)


def test_a_neighbouring_result_saves_most_steps():
    near = minimize_action(models.MaierStein(beta=9.5), [-1, 0], [1, 0])
    warm = minimize_action(models.MaierStein(), [-1, 0], [1, 0], initial=near)
    assert warm.action.item() == pytest.approx(SMALL["maier-stein-10"].action, rel=1e-5)
    assert warm.steps <= near.steps / 2


def test_the_gradient_at_a_free_end_is_its_momentum():
    end = torch.tensor([0.7], dtype=torch.float64, requires_grad=True)
    minimize_action(models.OrnsteinUhlenbeck(), [0], end).action.backward()
    assert end.grad.item() == pytest.approx(1.4, rel=1e-4)


def test_the_gradient_in_the_duration_is_minus_the_energy():
    duration = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    minimize_action(models.OrnsteinUhlenbeck(), [0], [1], duration=duration).action.backward()
    assert duration.grad.item() == pytest.approx(-0.5 / math.sinh(1) ** 2, rel=1e-4)


def test_a_second_derivative_is_refused():
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    action = minimize_action(Diffusion(lambda x: a * x - x**3), [-1], [1]).action
    (slope,) = torch.autograd.grad(action, a, create_graph=True)
    assert slope.item() == pytest.approx(1.0, rel=1e-4)
    with pytest.raises(InputError, match="only once"):
        slope.backward()


def test_a_number_is_a_uniform_state_of_every_component():
    model = torchmam.Field(lambda u, space: (-u[0], -u[1]), components=2, points=3, length=1.0)
    assert minimize_action(model, 0.0, 1.0).action.item() == pytest.approx(2.0, rel=1e-5)


def quadratic(phi, theta):
    return (theta * (theta / 2 - phi)).sum(-1)


@pytest.mark.parametrize(
    ("model", "start", "end", "options", "cause"),
    [
        (quadratic, [0], [1], {}, "torchmam.Hamiltonian"),
        (WELL, [math.nan], [1], {}, "start"),
        (WELL, [], [], {}, "empty"),
        (WELL, [0, 1], [1, 2, 3], {}, "shape"),
        (models.MaierStein(), [0, 1, 2], [1, 2, 3], {}, "2 variables"),
        (models.Schlogl(sites=1), [-1], [1], {}, "negative concentration"),
        (WELL, [-1], [1], {"duration": 0}, "duration"),
        (WELL, [-1], [1], {"tolerance": 0}, "tolerance"),
        (WELL, [-1], [1], {"solver": "bfgs"}, "newton and gda"),
        (WELL, [-1], [1], {"initial": torch.zeros(5, 3)}, "initial has 3"),
        (Diffusion(lambda x: -np.sin(x)), [0], [1], {}, "NumPy"),
        (Diffusion(lambda x: -x.detach().sin()), [0], [1], {}, "finite difference"),
        (Hamiltonian(lambda x, p: quadratic(x, p) + 1), [0], [1], {}, r"H\(phi, 0\) must be 0"),
        (Hamiltonian(lambda x, p: -quadratic(x, p)), [0], [1], {}, "convex"),
        (Hamiltonian(lambda x, p: quadratic(x, p).sum()), [0], [1], {}, "last axis"),
        (Hamiltonian(lambda x, p: quadratic(x.log(), p)), [-1], [1], {}, "NaN or infinite at the start"),
    ],
)
def test_bad_input_is_named(model, start, end, options, cause):
    with pytest.raises(InputError, match=cause):
        minimize_action(model, start, end, **options)
