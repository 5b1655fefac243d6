"""The SBML model in a COMBINE archive, which is a ZIP file with a manifest. Nothing is written to disk."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
import zlib
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

from torchmam._errors import InputError

ZIP_MARK = b"PK\x03\x04"
_MANIFEST = "manifest.xml"
_HEAD = 4096  # bytes, within which an SBML file has opened its root element


def model_in_archive(path: Path, data: bytes, limit: int) -> bytes:
    """The master model, or the only one. `limit` is on the bytes of a member once it is unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {_plain(member.filename): member for member in archive.infolist()}

            def read(name: str, most: int = limit + 1) -> bytes:
                # Only deflate unpacks in bounded steps, and it is all that the COMBINE standard allows.
                if members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(f"{name} is not compressed with deflate; unpack the archive")
                with archive.open(members[name]) as stream:
                    content = stream.read(most)
                if len(content) > limit:
                    raise InputError(f"{name} unpacks to more than {limit // 10**6} MB, which is the limit")
                return content

            listed = _listed_models(read(_MANIFEST)) if _MANIFEST in members else {}
            models = [name for name in listed if name in members] or [
                name
                for name in members
                if name.lower().endswith((".xml", ".sbml"))
                and re.search(rb"<(\w+:)?sbml\s", read(name, _HEAD).replace(b"\0", b""))
            ]
            return read(_only([name for name in models if listed.get(name)] or models))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, expat.ExpatError) as error:
        raise InputError(f"{path} is not a text file, nor an archive that can be read: {error}") from None


def _plain(location: str) -> str:
    return posixpath.normpath(unquote(location).replace("\\", "/")).lstrip("/")


def _listed_models(manifest: bytes) -> dict[str, bool]:
    """The SBML files that the manifest names, and whether each is marked as the master."""
    models = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.endswith("content") and re.search(r"\bsbml\b", attributes.get("format", "")):
            models[_plain(attributes.get("location", ""))] = attributes.get("master") in ("true", "1")

    def doctype(*_: object) -> None:
        raise InputError("the manifest has a DOCTYPE, which is not read; unpack the archive")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, doctype
    parser.Parse(manifest, True)
    return models


def _only(models: list[str]) -> str:
    if not models:
        raise InputError("the archive holds no SBML model")
    if len(models) > 1:
        raise InputError(
            f"the archive holds {len(models)} SBML models ({', '.join(models[:8])}) and no one of them is "
            "its master; unpack it and give the file that you mean"
        )
    return models[0]
