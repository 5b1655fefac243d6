"""The kinds of object that files can hold. Their stored names are part of the format and never change."""

from __future__ import annotations

import inspect

from torchmam._solvers.result import Quadrature, Result, Results

KINDS: dict[str, type] = {"Result": Result, "Results": Results, "Quadrature": Quadrature}

# With its quadrature, a loaded result still gives sensitivities.
_PRIVATE_BUT_STORED = ("_members", "_quadrature")


def stored_fields(kind: type) -> dict[str, str]:
    """From each name in a file to the argument of `kind`, and attribute, that it fills."""
    fields = inspect.signature(kind).parameters
    return {name.lstrip("_"): name for name in fields if name[0] != "_" or name in _PRIVATE_BUT_STORED}
