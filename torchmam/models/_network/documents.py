"""Handing text to libSBML and libAntimony, once it is known to be safe for them."""

from __future__ import annotations

import contextlib
import importlib
import itertools
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from torchmam._errors import InputError
from torchmam.models._formulas.parse import MAX_LENGTH, MAX_NESTING
from torchmam.models._formulas.tree import MAX_TERMS
from torchmam.models._network.scheme import check_size

_MAX_XML_DEPTH = 300
_MAX_OPERATORS = 2000  # in one Antimony statement, since each is a level of recursion there
_MAX_INSTANCES = 2000
_HARMLESS = ("layout", "render", "groups", "fbc", "distrib", "l3v2extendedmath")
_DRAWING = re.compile(r"sbml\.org/sbml/level3/version\d/(layout|render)/|projects\.eml\.org/bcb/sbml/")
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*+>""")
_SECONDS = 15
_TRANSLATE = """
import sys
sys.path.append(sys.argv[1])
import antimony
if antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) < 0:
    sys.exit(antimony.getLastError())
sys.stdout.buffer.write(antimony.getSBMLString(antimony.getMainModuleName()).encode(errors="replace"))
"""


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"reading this file needs {name}: pip install '.[sbml]' in the checkout") from None


@contextlib.contextmanager
def sbml_model(text: str) -> Iterator[Any]:
    """The libSBML model, which lives only as long as its document."""
    # The text is decoded already, so the declaration must no longer name another encoding.
    body = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    text = _Scan().run(text)
    libsbml = library("libsbml")
    document = libsbml.readSBMLFromString(text)
    errors = [document.getError(index) for index in range(document.getNumErrors())]
    for error in errors:
        # Curated files often break rules about identifiers of units and annotations, which change no number.
        cosmetic = 10301 < error.getErrorId() < 10500 or 10700 < error.getErrorId() < 10900
        if (
            error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
            and not cosmetic
            and error.getPackage() not in _HARMLESS
        ):
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:300]
            raise InputError(f"line {error.getLine()}: not valid SBML: {error.getShortMessage()}. {detail}")
    if document.getModel() is None:
        raise InputError("the SBML document holds no model")
    _flatten(libsbml, document)
    yield document.getModel()


def _flatten(libsbml: Any, document: Any) -> None:
    for index in range(document.getNumPlugins() if document.getLevel() > 2 else 0):
        package = document.getPlugin(index).getPackageName()
        if package not in (*_HARMLESS, "comp") and document.getPackageRequired(package):
            raise InputError(f"the model needs the SBML package {package}, which is not supported")
    composed = document.getModel().getPlugin("comp")
    if composed is not None and composed.getNumSubmodels():
        properties = libsbml.ConversionProperties()
        properties.addOption("flatten comp", True)
        properties.addOption("performValidation", False)
        if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise InputError("the submodels cannot be merged into one model")


class _Scan:
    """Refuses entities, references to other files, and shapes that would exhaust libSBML's stack.

    It also cuts out notes, annotations and drawings. They change no number, curated files often break
    their rules, and they are most of a file.
    """

    def __init__(self) -> None:
        self.parser = expat.ParserCreate("utf-8")
        self.children = [0]
        self.counts = {"species": 0, "reaction": 0}
        self.submodels: dict[str, list[str]] = {"": []}
        self.current = ""
        self.drawing: set[str] = set()  # the prefixes of the layout and render packages
        self.cuts: list[int] = []  # where each piece to cut out starts and ends, in bytes
        self.cutting = 0  # the depth at which the open one started

    def run(self, text: str) -> str:
        """The text without those pieces. Lines keep their numbers."""
        self.data = text.encode(errors="replace")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        try:
            self.parser.Parse(self.data, True)
        except expat.ExpatError as error:
            raise InputError(
                f"line {error.lineno}: not well-formed XML: {expat.ErrorString(error.code)}"
            ) from None
        check_size(self.counts["species"], self.counts["reaction"])
        _check_instances(self.submodels)
        pieces = (self.data[a:b] for a, b in itertools.pairwise([0, *self.cuts, len(self.data)]))
        kept = b"".join(b"\n" * piece.count(b"\n") if i % 2 else piece for i, piece in enumerate(pieces))
        if not self.drawing:
            return kept.decode()
        prefixes = "|".join(map(re.escape, self.drawing))
        attribute = rf"""(?<=\s)(?:xmlns:(?:{prefixes})|(?:{prefixes}):\w+)\s*=\s*(?:"[^"]*"|'[^']*')"""
        return re.sub(attribute, "", kept.decode())

    def end(self, _: str) -> None:
        self.children.pop()
        if self.cutting == len(self.children):
            # Expat stands after an element that closes itself, and otherwise before its end tag.
            opening = _TAG.match(self.data, self.cuts[-1])
            assert opening is not None
            closed = opening[0].endswith(b"/>")
            self.cuts.append(
                opening.end() if closed else self.data.index(b">", self.parser.CurrentByteIndex) + 1
            )
            self.cutting = 0

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"line {self.parser.CurrentLineNumber}: {reason}")

    def doctype(self, *_: Any) -> None:
        self.refuse("a DOCTYPE and its entities are not read, and SBML needs none; remove it")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        prefix, _, tag = tag.rpartition(":")
        if not self.cutting:
            spaces = {
                key[6:] for key, uri in attributes.items() if key.startswith("xmlns") and _DRAWING.search(uri)
            }
            self.drawing |= spaces - {""}
            drawn = prefix in self.drawing or prefix in spaces
            if (drawn or tag in ("notes", "annotation")) and len(self.children) > 1:
                self.cutting = len(self.children)
                self.cuts.append(self.parser.CurrentByteIndex)
        if self.cutting:
            self.children.append(0)
            return
        if len(self.children) == 1 and tag != "sbml":
            self.refuse(f"this is not SBML: the root element is <{tag[:40]}>")
        if tag == "externalModelDefinition":
            self.refuse("the model refers to another file, which is not read; flatten it into one file")
        if len(self.children) > _MAX_XML_DEPTH:
            self.refuse(f"elements are nested more than {_MAX_XML_DEPTH} deep, which is the limit")
        self.children[-1] += 1
        if self.children[-1] > MAX_TERMS and tag in ("ci", "cn", "apply", "csymbol", "piece"):
            self.refuse(f"an operation has more than {MAX_TERMS} arguments, which is the limit")
        self.children.append(0)
        if tag in self.counts and len(self.children) == 5:
            self.counts[tag] += 1
        plain = {key.rpartition(":")[2]: value for key, value in attributes.items()}
        if tag in ("model", "modelDefinition"):
            self.current = plain.get("id", "")
        elif tag == "submodel":
            self.submodels.setdefault(self.current, []).append(plain.get("modelRef", ""))


def _check_instances(submodels: dict[str, list[str]]) -> None:
    """Models within models multiply when they are flattened, without end if one holds itself."""
    for waiting in map(list, submodels.values()):
        for count in itertools.count():
            if not waiting:
                break
            if count + len(waiting) > _MAX_INSTANCES:
                raise InputError(
                    f"submodels unfold into more than {_MAX_INSTANCES} copies, which is the limit"
                )
            waiting += submodels.get(waiting.pop(), [])


def is_antimony(path: Path, text: str) -> bool:
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml", ".json", ".ant", ".antimony"):
        return suffix.startswith(".ant")
    return not re.search(r"^[ {\"']*(reactions|drift|d\w+/dt|\w+')[\"']?[ ]*:(?!=)", text, re.MULTILINE)


def antimony_to_sbml(text: str) -> str:
    # The library stumbles on some characters in comments and notes. Lines keep their numbers.
    code = re.sub(
        r'("[^"\n]*")|```.*?(?:```|\Z)|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', _blank, text, flags=re.DOTALL
    )
    code = re.sub(r"[\u00a0\u2007\u202f]", " ", code).replace("−", "-")
    _check_antimony(re.sub(r'"[^"\n]*"', '""', code))
    antimony = library("antimony")
    # Other packages bring older releases along, which take the initial amount for a concentration.
    version = [int(part) for part in re.findall(r"\d+", antimony.__version__)[:2]]
    if "substanceOnly" in code and version < [3, 1]:
        raise InputError(f"antimony {antimony.__version__} misreads substanceOnly; install 3.1 or later")
    folder = Path(antimony.__file__).parent.parent
    # In its own process the library can be stopped, and cannot clear the models that the user has loaded.
    command = [sys.executable, "-P", "-c", _TRANSLATE, str(folder)]
    try:
        done = subprocess.run(command, input=f"{code}\n".encode(), capture_output=True, timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError(f"Antimony took more than the limit of {_SECONDS} s; export SBML instead") from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").replace("Error in model string, ", "")
        raise InputError(
            f"not valid Antimony: {' '.join(reason.split())[:300] or 'the library crashed on it'}"
        )
    return done.stdout.decode(errors="replace")


def _blank(match: re.Match[str]) -> str:
    lines = "\n" * match[0].count("\n")
    return match[1] or ('""' + lines if match[0].startswith("```") else lines)


def _check_antimony(code: str) -> None:
    depth = 0
    for number, line in enumerate(code.split("\n"), 1):
        if re.search(r'\bimport\s*"', line):
            raise InputError(f"line {number}: import reads another file, which is not done; paste it in")
        if foreign := re.search(r"[^\x00-\x7f]", line):
            raise InputError(f"line {number}: Antimony allows {foreign[0]!r} only in comments and quotes")
        if len(line) > MAX_LENGTH or len(re.findall(r"[-+*/^!]", line)) > _MAX_OPERATORS:
            raise InputError(
                f"line {number} passes the limit of {MAX_LENGTH} characters or {_MAX_OPERATORS} operators"
            )
        for bracket in re.findall(r"[()]", line):
            if (depth := depth + (1 if bracket == "(" else -1)) > MAX_NESTING:
                raise InputError(f"line {number}: nesting passes the limit of {MAX_NESTING}")
    check_size(0, len(re.findall(r"[-=]>", code)))
    modules = re.findall(r"\b(?:model|module)\s+\*?(\w+)\s*[(\n](.*?)(?:\bend\b|\Z)", code, flags=re.DOTALL)
    names = {name for name, _ in modules}
    uses = {
        name: [used for used in re.findall(r"\b(\w+)\s*\(", body) if used in names] for name, body in modules
    }
    _check_instances(uses)
