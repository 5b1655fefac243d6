"""Results as `.npz` files with no pickles.

Every number, text and tensor is one array, named by its place: `path`, `local_minima/0/action`. The array
`layout` holds JSON that says how they nest, so NumPy alone can read a file and torchmam can rebuild it.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._errors import InputError
from torchmam._storage.files import FORMAT, atomic, check_format, damaged
from torchmam._storage.kinds import KINDS, stored_fields

_NAMES = {kind: name for name, kind in KINDS.items()}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_NONSENSE = (LookupError, TypeError, ValueError, AttributeError)


def write_archive(path: Path, value: Any) -> None:
    """Store an object of a known kind, or plain data that holds such objects."""
    arrays: dict[str, Any] = {}
    layout = _flatten(value, "", arrays)
    with atomic(path) as file:
        np.savez(file, format=FORMAT, layout=json.dumps(layout), **arrays)


def read_archive(path: Path) -> Any:
    """What `write_archive` stored, with its tensors on the CPU."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        with file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            check_format(arrays["format"].item() if "format" in arrays else None, path)
            return _rebuild(json.loads(arrays["layout"].item()), "", arrays, path)
    except InputError:
        raise
    except (*_DAMAGE, *_NONSENSE) as error:
        raise damaged(path, error) from error


def _flatten(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """Put the leaves of `value` in `arrays`, and return its layout."""
    if value is None:
        return None
    if isinstance(value, Tensor):
        arrays[place] = value.detach().cpu().numpy()
        return "tensor"
    if isinstance(value, bool | int | float | str | np.number | np.bool_):
        arrays[place] = value
        return "scalar"
    if isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
        arrays[place] = value  # one array, since a scan has a status for each of thousands of points
        return "texts"
    if type(value) in _NAMES:
        kind = _NAMES[type(value)]
        parts = {name: getattr(value, field) for name, field in stored_fields(type(value)).items()}
    elif isinstance(value, Mapping):
        kind, parts = "mapping", dict(value)
    elif isinstance(value, list | tuple):
        return [_flatten(item, _inside(place, index), arrays) for index, item in enumerate(value)]
    else:
        raise InputError(f"cannot store a {type(value).__name__}")
    fields = {name: _flatten(part, _inside(place, name), arrays) for name, part in parts.items()}
    return {"kind": kind, "fields": fields}


def _rebuild(layout: Any, place: str, arrays: Mapping[str, Any], path: Path) -> Any:
    if layout is None:
        return None
    if layout == "tensor":
        return torch.from_numpy(arrays[place])
    if layout == "scalar":
        return arrays[place].item()
    if layout == "texts":
        return tuple(arrays[place].tolist())
    if isinstance(layout, list):
        return tuple(_rebuild(item, _inside(place, i), arrays, path) for i, item in enumerate(layout))
    parts = {
        name: _rebuild(item, _inside(place, name), arrays, path) for name, item in layout["fields"].items()
    }
    if layout["kind"] == "mapping":
        return parts
    if layout["kind"] not in KINDS:
        raise InputError(f"{path} holds a {layout['kind']}, which this torchmam does not know; upgrade it")
    kind = KINDS[layout["kind"]]
    # A field added by a later release is skipped; one that an earlier release lacked takes its default.
    return kind(**{field: parts[name] for name, field in stored_fields(kind).items() if name in parts})


def _inside(place: str, name: object) -> str:
    return f"{place}/{name}" if place else str(name)
