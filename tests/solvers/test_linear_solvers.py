"""What Newton's method asks of a linear solver, and what it tells after each step."""

from itertools import pairwise

import pytest
import torch

from torchmam import Diffusion, minimize_action, models
from torchmam._routes import plan
from torchmam._routes.methods.whole_system import WholeSystem
from torchmam._solvers.newton.blocks import BlockSolver


def test_a_new_linear_solver_takes_one_class_and_one_entry(monkeypatch):
    class Counted(BlockSolver):
        name, steps = "with counted blocks", 0

        def quadratic(self, bvp, point, metric):
            self.steps += 1
            return super().quadratic(bvp, point, metric)

    solver = Counted()
    monkeypatch.setattr(plan, "METHODS", (WholeSystem(solver),))
    monkeypatch.setattr(WholeSystem, "declines", lambda *_: "")
    result = minimize_action(Diffusion(lambda x: x - x**3), [-1], [1])
    assert result.action.item() == pytest.approx(0.5, rel=1e-5)
    assert solver.steps == result.steps
    assert "Newton's method with counted blocks" in result.report()


def test_the_path_of_each_step_is_the_one_whose_action_is_reported():
    seen = []

    def callback(progress):
        if progress.stage in ("search", "refine"):
            seen.append((progress.action[0], progress.paths()[0]))

    minimize_action(models.MaierStein(), [-1, 0], [1, 0], callback=callback)
    falls = [(a, b) for (before, a), (after, b) in pairwise(seen) if after < before]
    assert len(falls) > 3
    assert not any(torch.equal(a, b) for a, b in falls)
