"""Checkpoints and results that commit 4201331 wrote, for the kinds of `problems.kinds`, are still usable."""

import shutil
from pathlib import Path

import pytest

import torchmam
from problems import forced_well
from problems.kinds import KINDS

STORED = Path(__file__).parents[1] / "data" / "release_4201331"
SLOW = ("cycle", "forcing", "sphere")


@pytest.mark.parametrize(
    "name", ["event", "duration", "angle", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_a_checkpoint_resumes(name, tmp_path):
    kind, file = KINDS[name], shutil.copy(STORED / f"checkpoint_{name}.npz", tmp_path)
    model = kind.model()
    result = torchmam.minimize_action(model, *kind.ends(model), duration=kind.duration, checkpoint=file)
    assert result.action.item() == pytest.approx(kind.actions()[0], rel=2e-5)
    assert "given: " in result.report()


def test_a_forced_path_without_its_orbits_has_sensitivities():
    result = torchmam.load(STORED / "forcing.npz")  # with no tilt
    exact = (forced_well.jump(1e-3, -1) - forced_well.jump(-1e-3, -1)) / 2e-3
    slopes = torchmam.sensitivities(KINDS["forcing"].model(0.0), result)
    assert slopes["a"].item() == pytest.approx(exact, rel=1e-3)
    assert "No record" in result.report()


def test_a_tie_that_was_stored_as_text_is_no_doubt_about_a_rate():
    path, model = torchmam.load(STORED / "tie.npz"), torchmam.models.MaierStein(beta=10.0)
    rate = torchmam.transition_rate(model, [-1, 0], [1, 0], path=path)
    assert (len(path.warnings), rate.warnings, rate.routes) == (1, (), 2)
