"""From the bytes of a file to libSBML's model, with limits that libSBML itself does not keep."""

import codecs
import re
from typing import Any
from xml.parsers import expat

MOST_BYTES = 2**24
MOST_NESTING = 100
_MOST_IN_A_FORMULA = 5000  # elements; libSBML recurses over the terms of a sum
_MOST_ELEMENTS = 500_000
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]{0,200}\?>")


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise ImportError('SBML files need libSBML: pip install "amsjax[sbml]"') from None
    return libsbml


def read_document(path: str) -> Any:
    """libSBML's document. It owns the model, and so must outlive every use of that."""
    libsbml = library()
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"the file is larger than the limit of {MOST_BYTES // 2**20} MiB.")
    text = _decoded(data)
    if declared := _DECLARATION.match(text):  # its lines stay, so that line numbers do
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _Survey().check(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            detail = "" if detail.startswith("Reference:") else detail
            cause = f"{error.getShortMessage().rstrip('.')}. {detail}".strip()
            raise ValueError(f"line {error.getLine()} is not valid SBML: {cause}")
    if document.getLevel() not in (2, 3):
        raise ValueError(f"SBML level {document.getLevel()} is not supported. Save it as level 3.")
    if document.getModel() is None:
        raise ValueError("the file has no <model>.")
    return document


def _decoded(data: bytes) -> str:
    """Identifiers and numbers are ASCII, so a wrong guess among code pages can touch only notes."""
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh")):
        raise ValueError("the file is compressed. Unpack it first.")
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith(tuple(first.encode(encoding) for first in "\ufeff<\r\n\t ")):
            try:
                return data.decode(encoding).lstrip("\ufeff")
            except UnicodeDecodeError as error:
                raise ValueError(f"the file is damaged {encoding}: {error.reason}.") from None
    try:
        return data.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


class _Survey:
    """One pass over the XML that builds nothing, and stops at the first thing wrong."""

    def __init__(self) -> None:
        self.depth = self.elements = 0
        self.formula_began: int | None = None
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._open, self._close
        self.parser.StartDoctypeDeclHandler = self._doctype

    def check(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise ValueError(
                f"line {error.lineno} is not well-formed XML ({cause}). The file is damaged, cut "
                "short or not SBML."
            ) from None

    def _refuse(self, cause: str) -> None:
        raise ValueError(f"line {self.parser.CurrentLineNumber} {cause}.")

    def _doctype(self, *_: Any) -> None:
        self._refuse("has a DOCTYPE, whose entities are not read. Remove it")

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        self.depth, self.elements = self.depth + 1, self.elements + 1
        name = name.rpartition(":")[2]
        if self.depth == 1:
            if name != "sbml":
                self._refuse(f"opens <{name[:40]}> where <sbml> should be, so this is not SBML")
            for attribute, value in attributes.items():
                if attribute.endswith(":required") and value.strip() in ("true", "1"):
                    self._refuse(f"requires the package {attribute[:-9]}, which is not supported")
        if name == "math" and self.formula_began is None:
            self.formula_began = self.elements
        if self.depth > MOST_NESTING:
            self._refuse(f"is nested deeper than the limit of {MOST_NESTING} elements")
        if self.elements > _MOST_ELEMENTS:
            self._refuse(f"passes the limit of {_MOST_ELEMENTS:,} elements")
        if self.elements - (self.formula_began or self.elements) > _MOST_IN_A_FORMULA:
            self._refuse(f"passes the limit of {_MOST_IN_A_FORMULA:,} elements in one formula")

    def _close(self, name: str) -> None:
        self.depth -= 1
        if name.rpartition(":")[2] == "math":
            self.formula_began = None
