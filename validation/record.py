"""The record of outcomes: one line of JSON for each problem, in the order of their names."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from validation.outcome import Outcome, Quantity

RECORD = Path(__file__).with_name("record.jsonl")
_DIGITS = {"value": 10, "reference": 10, "scale": 6, "estimate": 2, "seconds": 3}


def encode(name: str, outcome: Outcome) -> str:
    quantities = {key: _stated(quantity) for key, quantity in outcome.quantities.items()}
    return json.dumps({"name": name} | _stated(outcome) | {"quantities": quantities})


def decode(line: str) -> tuple[str, Outcome]:
    fields = json.loads(line)
    name, quantities = fields.pop("name"), fields.pop("quantities")
    return name, Outcome(**fields, quantities={key: Quantity(**each) for key, each in quantities.items()})


def read(path: Path = RECORD) -> dict[str, Outcome]:
    return dict(map(decode, path.read_text(encoding="utf-8").splitlines())) if path.exists() else {}


def write(outcomes: Mapping[str, Outcome], path: Path = RECORD) -> None:
    lines = [encode(name, outcomes[name]) + "\n" for name in sorted(outcomes, key=_natural)]
    (draft := path.with_suffix(".part")).write_text("".join(lines), encoding="utf-8")
    draft.replace(path)


def _stated(thing: Outcome | Quantity) -> dict[str, Any]:
    """The fields that differ from their defaults, without idle digits."""
    values = {
        each.name: value
        for each in dataclasses.fields(thing)
        if (value := getattr(thing, each.name)) != each.default
    }
    return values | {key: float(f"{values[key]:.{_DIGITS[key]}g}") for key in values if key in _DIGITS}


def _natural(name: str) -> list[str | float]:
    return [float(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", name))]
