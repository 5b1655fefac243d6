"""The kinds of end. A new one is a subclass of `End` in a file of its own, and an entry in `KINDS`."""

from __future__ import annotations

from torchmam._problem.ends.base import End
from torchmam._problem.ends.level import LevelSet
from torchmam._problem.ends.orbit import Orbit
from torchmam._problem.ends.point import Point

KINDS: tuple[type[End], ...] = (Orbit, LevelSet, Point)  # the first that reads an argument takes it
POINTS: tuple[End, End] = (Point(), Point())
