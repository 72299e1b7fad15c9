"""Reading DIMACS CNF files, as they come from benchmark collections and from editors."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator

from amsjax._problems.formula import MOST_CLAUSES, MOST_LITERALS, MOST_VARIABLES, Formula

MOST_BYTES = 2**26

_ARCHIVES = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {  # UTF-32 first, as its little-endian mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LITERAL = re.compile(r"[-+]?[0-9]{1,18}")
_HEADER = re.compile(r"p\s+cnf\s+([0-9]{1,18})\s+([0-9]{1,18})(\s+c.*)?", re.IGNORECASE)
# A projection, up to its list of variables. One that lists them all changes nothing.
_PROJECTION = re.compile(r"c\s+t\s+pmc\b.*|c\s+p\s+show\b|(c\s*ind|c\s+show)(?=(\s+[0-9]+)+$)")
# Lines that change what is to be counted, many of them dressed as comments.
_OTHER_PROBLEMS = {
    "a projected and weighted": re.compile(r"(c\s+t|p)\s+(pwmc|wpmc|pwcnf|wpcnf)\b"),
    "a projected": re.compile(r"p\s+pcnf\b|vp(\s+[0-9]+)+$"),
    "a weighted": re.compile(
        r"(c\s+t\s+wmc|p\s+wcnf|c\s+p\s+weight)\b|(w|c\s+w|c\s+weights)(\s+[-+.0-9][-+./0-9e]*)+$"
    ),
    "a quantified": re.compile(r"[ae](\s+[0-9]+)+$"),
    "an XOR": re.compile(r"x\s*-?[0-9]"),
}


def read_dimacs(path: str | os.PathLike[str]) -> Formula:
    """Read a formula from a DIMACS CNF file, plain or compressed with gzip, bzip2 or xz.

    Raises:
        ValueError: With the line's number, if the file is malformed; if it states a weighted
            problem, or a projection that leaves a variable out; or if it has over 1,000,000
            variables, 100,000 clauses, 1,000,000 literals or 64 MiB of text.
    """
    parser = _Parser()
    try:
        for line in _lines(_contents(path)):
            parser.read(line)
        return parser.finish()
    except _MalformedError as error:
        where = f", line {parser.line_number}" if parser.line_number else ""
        raise ValueError(f"{path}{where}: {error}") from None


class _MalformedError(Exception):
    """What is wrong, to which `read_dimacs` adds where."""


def _contents(path: str | os.PathLike[str]) -> bytes:
    with open(os.fspath(path), "rb") as file:
        contents = file.read(MOST_BYTES + 1)
    for magic, open_archive in _ARCHIVES.items():
        if contents.startswith(magic) and len(contents) <= MOST_BYTES:
            try:
                with open_archive(io.BytesIO(contents)) as archive:  # type: ignore[operator]
                    contents = archive.read(MOST_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise _MalformedError(f"the archive is damaged ({error}).") from None
    if len(contents) > MOST_BYTES:
        raise _MalformedError(f"the file is past the limit of {MOST_BYTES >> 20} MiB of text.")
    return contents


def _lines(contents: bytes) -> Iterator[str]:
    """All that matters is ASCII, so a comment in an unknown encoding may come out garbled."""
    encoding = next((name for mark, name in _MARKS.items() if contents.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in contents[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if contents[0] == 0 else "utf-16-le"
    for line in io.TextIOWrapper(io.BytesIO(contents), encoding, errors="replace"):
        yield line.replace("\ufeff", "").strip().strip("\x1a")  # DOS ends a file with Ctrl-Z


class _Parser:
    def __init__(self) -> None:
        self.n_variables: int | None = None
        self.n_clauses = 0
        self.n_literals = 0
        self.clauses: list[list[int]] = []
        self.open_clause: list[int] = []
        self.in_trailer = False
        self.line_number = 0
        self.projection: tuple[int, str] | None = None  # the first line that states one
        self.shown: set[int] = set()

    def read(self, line: str) -> None:
        self.line_number += 1
        self.read_directive(line)
        if not line or line[0] in "cC":
            return
        if line[0] == "%":  # SATLIB's files end with "%" and a 0 that is no clause
            self.in_trailer = True
        elif self.in_trailer:
            if line != "0":
                raise _MalformedError(f"{line[:40]!r} follows the '%' that ends the formula.")
        elif line[0] in "pP":
            self.read_header(line)
        else:
            self.read_literals(line)

    def read_directive(self, line: str) -> None:
        _refuse_other_problems(line)
        if line[:1] not in ("c", "C") or not (start := _PROJECTION.match(_opening(line))):
            return
        self.projection = self.projection or (self.line_number, line[:40])
        for word in (match[0] for match in re.finditer(r"\S+", line[start.end() :])):
            if not _LITERAL.fullmatch(word) or not 0 <= int(word) <= MOST_VARIABLES:
                raise _MalformedError(f"{word[:40]!r} in a projection is not a variable.")
            self.shown.add(int(word))

    def read_header(self, line: str) -> None:
        if self.n_variables is not None:
            raise _MalformedError("a second header. A file holds one formula.")
        if not (header := _HEADER.fullmatch(line)):
            raise _MalformedError(f"the header must be 'p cnf VARIABLES CLAUSES': {line[:40]!r}.")
        self.n_variables, self.n_clauses = int(header[1]), int(header[2])
        _refuse_past(MOST_VARIABLES, self.n_variables, "variables")
        _refuse_past(MOST_CLAUSES, self.n_clauses, "clauses")

    def read_literals(self, line: str) -> None:
        if self.n_variables is None:
            raise _MalformedError(
                f"{line[:40]!r} comes before the header 'p cnf VARIABLES CLAUSES'."
            )
        for word in (match[0] for match in re.finditer(r"\S+", line)):
            if word in ("c", "C"):
                return self.read_directive("c" + re.split("[cC]", line, maxsplit=1)[1])
            if not _LITERAL.fullmatch(word):
                raise _MalformedError(f"{word[:40]!r} is not a literal, which is a whole number.")
            if abs(literal := int(word)) > self.n_variables:
                raise _MalformedError(
                    f"the literal {literal} is past the header's {self.n_variables:,} variables."
                )
            self.add(literal)
        return None

    def add(self, literal: int) -> None:
        if len(self.clauses) == self.n_clauses:
            raise _MalformedError(f"there are more clauses than the header's {self.n_clauses:,}.")
        if literal:
            self.open_clause.append(literal)
            self.n_literals += 1
            _refuse_past(MOST_LITERALS, self.n_literals, "literals")
        else:
            self.clauses.append(self.open_clause)
            self.open_clause = []

    def finish(self) -> Formula:
        if self.n_variables is None:
            raise _MalformedError("there is no header 'p cnf VARIABLES CLAUSES'.")
        if self.open_clause:  # it cannot be told from a clause that has lost its last literals
            raise _MalformedError("the last clause has no closing 0. If it is whole, add one.")
        if len(self.clauses) < self.n_clauses:
            raise _MalformedError(
                f"the file ends after {len(self.clauses):,} of the header's {self.n_clauses:,} "
                "clauses. If it is whole, correct the header."
            )
        self.refuse_true_projection(self.n_variables)
        return Formula(self.n_variables, self.clauses)

    def refuse_true_projection(self, n_variables: int) -> None:
        shown = self.shown - {0}
        if self.projection is None or shown == set(range(1, n_variables + 1)):
            return
        self.line_number, line = self.projection
        if max(shown, default=0) > n_variables:
            raise _MalformedError(
                f"the projection lists {max(shown)}, past the header's {n_variables:,} variables."
            )
        raise _MalformedError(
            f"{line!r} states a projected problem, on {len(shown):,} of the {n_variables:,} "
            "variables, and amsjax counts only whole models. If those variables determine the "
            "others, the count is the same: remove the projection."
        )


def _opening(line: str) -> str:
    return line[:200].lower().rstrip()


def _refuse_other_problems(line: str) -> None:
    if not line[:1].isalpha():
        return
    for kind, pattern in _OTHER_PROBLEMS.items():
        if pattern.match(_opening(line)):
            raise _MalformedError(
                f"{line[:40]!r} states {kind} problem, and amsjax counts only the plain models of "
                "plain clauses."
            )


def _refuse_past(limit: int, number: int, things: str) -> None:
    if number > limit:
        raise _MalformedError(f"{number:,} {things} are past the limit of {limit:,}.")
