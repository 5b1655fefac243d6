"""Why a route may not be the lowest. Users and files see these as the plain texts of `warnings`."""

from __future__ import annotations


class Doubt(str):
    """Each kind begins with its own words, by which it is known again in a stored result."""

    opening = ""

    def __new__(cls, text: str) -> Doubt:
        return super().__new__(cls, cls.opening + text.removeprefix(cls.opening))


class Tie(Doubt):
    """Another route is as low. A rate adds the two, and so has no such doubt."""

    opening = "two routes tie: "


class CutShort(Doubt):
    opening = "the search was cut short: "


class NotChecked(Doubt):
    opening = "a check was not run: "


def as_doubt(text: str) -> Doubt:
    return next((kind for kind in Doubt.__subclasses__() if text.startswith(kind.opening)), Doubt)(text)
