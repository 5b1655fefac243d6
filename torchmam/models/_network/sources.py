"""A model file of any format, as a network or as equations."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmam._errors import InputError
from torchmam.models._formulas.files import is_xml, read_text, read_yaml
from torchmam.models._formulas.scope import named
from torchmam.models._network.documents import antimony_to_sbml, is_antimony, sbml_model
from torchmam.models._network.equations import equations
from torchmam.models._network.lines import read_lines
from torchmam.models._network.options import Options
from torchmam.models._network.sbml import read_sbml
from torchmam.models._network.scheme import NotANetworkError, Scheme

_CONTENT = ("reactions", "species", "parameters", "definitions")
_LISTS = ("fixed", "one_way", "two_way")
NETWORK_KEYS = ("reactions", "species", *_LISTS, "sites", "hopping", "boundary")


def sbml_scheme(path: Path, text: str) -> Scheme | None:
    """The scheme if the text is SBML or Antimony, and `None` if it is YAML."""
    if not is_xml(text) and not is_antimony(path, text):
        return None
    try:
        with sbml_model(text if is_xml(text) else antimony_to_sbml(text)) as model:
            return read_sbml(model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_file(file: Any, given: dict[str, Any]) -> tuple[Scheme, dict[str, Any]]:
    """The scheme, and the `given` options merged with those that a YAML file holds."""
    path, text = read_text(file)
    if scheme := sbml_scheme(path, text):
        return scheme, given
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


def with_pointer(refusal: NotANetworkError, scheme: Scheme, options: Options) -> str:
    """The refusal, and that the file can be read as equations, if it can."""
    if not scheme.compartments and not scheme.driven:  # YAML
        return str(refusal)
    ignore = list(scheme.obstacles)
    try:
        equations(scheme, replace(options, ignore=ignore))
    except InputError:
        return str(refusal)
    flags, arguments = (f" model.ignore=[{','.join(ignore)}]", f", ignore={ignore}") if ignore else ("", "")
    pointer = (
        f"To read its equations, with noise of your choice, use +model=diffusion model.sigma=1{flags} "
        f"(in Python, torchmam.Diffusion.from_file(file, sigma=1{arguments}))"
    )
    return ". ".join([refusal.args[0], pointer, *refusal.args[1:]])
