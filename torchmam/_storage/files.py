"""Atomic writes, strict JSON, CSV, and the format version that every stored file carries."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from torchmam._errors import InputError

FORMAT = 1  # raise it only for a change that an older reader would misread, and keep reading the old one
_PAUSES = (0.02, 0.1, 0.3)  # seconds between tries to replace a file
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet computes a cell that starts so

PathLike = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file name must be a string or a path, not {type(path).__name__}")
    return Path(path).expanduser()


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole and on the disk. Until then `path` is untouched."""
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while a viewer or a virus scanner has the file open, which is seldom long."""
    for pause in _PAUSES:
        with suppress(OSError):
            return os.replace(draft, path)
        time.sleep(pause)
    return os.replace(draft, path)


def check_writable(path: Path) -> None:
    """Fail now, before any work is done, if no file can be made beside `path`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def damaged(path: Path, why: object) -> InputError:
    return InputError(f"{path} is damaged or was not written by torchmam ({why})")


def check_format(version: Any, path: Path) -> None:
    if type(version) is not int or version < 1:
        raise damaged(path, "it names no format")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, but this torchmam reads up to {FORMAT}; upgrade it")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Standard JSON has no infinity or NaN, so those become `null`."""
    text = json.dumps({"format": FORMAT} | plain(content), indent=2, allow_nan=False)
    with atomic(path) as file:
        file.write(text.encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise damaged(path, error) from error
    check_format(content.get("format") if isinstance(content, dict) else None, path)
    return content


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """One header line, then the rows. A missing value, `None` or NaN is an empty cell."""
    text = io.StringIO()
    columns = list({name: None for row in rows for name in row})
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writerow({name: _cell(name) for name in columns})
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value


def plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
