"""A network file of any format."""

from __future__ import annotations

from typing import Any

from torchmam._errors import InputError
from torchmam.models._formulas.files import is_xml, read_text, read_yaml
from torchmam.models._formulas.scope import named
from torchmam.models._network.documents import antimony_to_sbml, is_antimony, sbml_model
from torchmam.models._network.lines import read_lines
from torchmam.models._network.sbml import read_sbml
from torchmam.models._network.scheme import Scheme

_CONTENT = ("reactions", "species", "parameters", "definitions")
_LISTS = ("fixed", "one_way", "two_way")


def read_file(file: Any, given: dict[str, Any]) -> tuple[Scheme, dict[str, Any]]:
    """The scheme, and the `given` options merged with those that a YAML file holds."""
    path, text = read_text(file)
    if is_xml(text) or is_antimony(path, text):
        try:
            with sbml_model(text if is_xml(text) else antimony_to_sbml(text)) as model:
                return read_sbml(model), given
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    content = read_yaml(path, text, [*_CONTENT, *given, "drift", "sigma"])
    if content.keys() & {"drift", "sigma"}:
        raise InputError(f"{path} holds a diffusion; use +model=diffusion, or torchmam.Diffusion.from_file")
    settings = {key: content.get(key) if value is None else value for key, value in given.items()}
    for key in _LISTS:
        own, added = (named(source.get(key), key, bare=True) for source in (content, given))
        merged = own | {
            name: entry for name, entry in added.items() if entry[0] is not None or name not in own
        }
        settings[key] = {name: value for name, (value, _) in merged.items()}
    try:
        return read_lines(*map(content.get, _CONTENT)), settings
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None
