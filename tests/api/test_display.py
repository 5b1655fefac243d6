"""What a notebook or a terminal shows: models, figures and the progress bar."""

import io
import sys
import threading

import pytest

import torchmam
from torchmam import _progress, models


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.reported = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "100%" in text:
            self.reported.set()
        return super().write(text)


def test_a_model_shows_its_kind_variables_and_parameters():
    assert repr(models.MaierStein(beta=3)) == "MaierStein(x, y; beta=3)"
    assert repr(models.Schlogl()).startswith("Schlogl(rho on 40 points, periodic; gamma=12, ")
    chain = torchmam.ReactionNetwork([f"X{i} <-> X{i + 1}; 1, 2" for i in range(50)])
    assert repr(chain) == "ReactionNetwork(X0, X1, X2, X3, X4, X5, X6, X7 and 43 more; 50 reactions)"


@pytest.mark.parametrize("piped", ["stdout", "stderr", None])
def test_the_bar_shows_on_a_terminal_and_never_in_a_pipe(piped, monkeypatch):
    screen, pipe = Terminal(), io.StringIO()
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    monkeypatch.setattr(_progress, "_REDRAW", 0.01)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, pipe if name == piped else screen)

    def work(callback=None):
        if callback is not None:
            callback(1.0)
            screen.reported.wait(30)

    torchmam._api.public.public(work)()
    assert pipe.getvalue() == ""
    assert ("work 100%|" in screen.getvalue()) == (piped is None)
