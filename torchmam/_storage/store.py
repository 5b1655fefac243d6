"""The two public calls: `save` and `load`."""

from __future__ import annotations

from typing import Any

from torchmam._errors import InputError
from torchmam._storage.archive import read_archive, write_archive
from torchmam._storage.files import PathLike, as_path
from torchmam._storage.kinds import KINDS
from torchmam._storage.runs import SUMMARY, Run, read_run, write_run


def save(result: Any, path: PathLike) -> None:
    """Write a result of any torchmam function to one `.npz` file, or a `Run` to a directory.

    The write is atomic: after a crash, `path` holds the old file or the new one.
    """
    if isinstance(result, Run):
        write_run(as_path(path), result)
    elif as_path(path).suffix == ".json":
        raise InputError(f"a result is saved as an .npz file, so {path} is a misleading name")
    elif type(result) in KINDS.values():
        write_archive(as_path(path), result)
    else:
        raise InputError(f"save(result, path) takes a torchmam result, not a {type(result).__name__}")


def load(path: PathLike) -> Any:
    """Open what torchmam stored, with its tensors on the CPU.

    A run directory or its `result.json` gives a `Run`; an `.npz` file gives the result that was saved.
    """
    path = as_path(path)
    if path.is_dir():
        if not (path / SUMMARY).exists():
            raise InputError(f"{path} holds no {SUMMARY}: it is no run directory, or its run did not finish")
        return read_run(path / SUMMARY)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.suffix == ".json":
        return read_run(path)
    result = read_archive(path)
    if type(result) not in KINDS.values():
        raise InputError(f"{path} is a checkpoint, not a result; pass it as checkpoint= to resume from it")
    return result
