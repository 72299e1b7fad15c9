import bz2
import gzip
import lzma
import random

import pytest

from amsjax import Formula, read_dimacs
from amsjax._problems import dimacs

COMMENTS = [
    "c",
    "c plain",
    "c\tp cnf 1 1",
    "c é ü 1 2 0",
    "c % 0",
    "c independent of weights",
    "C 1",
]
ENCODINGS = ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.fixture
def read(tmp_path):
    def read(contents):
        path = tmp_path / "formula.cnf"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_dimacs(path)

    return read


def any_formula(rng):
    n = rng.randint(1, 120)
    lengths = [rng.choice([0, 1, 2, 3, 3, 9]) for _ in range(rng.randint(0, 12))]
    return Formula(
        n, [[rng.randint(1, n) * rng.choice([-1, 1]) for _ in range(k)] for k in lengths]
    )


def any_spelling(formula, rng):
    def gap():
        return rng.choice([" ", " ", "\t", "  "])

    def line_break():
        return "\n" + "".join(
            rng.choice([*COMMENTS, "", " "]) + "\n" for _ in range(rng.randrange(3))
        )

    text = line_break().lstrip("\n")
    text += gap().join(["p", "cnf", str(formula.n_variables), str(len(formula.clauses))]) + "\n"
    for clause in formula.clauses:
        for literal in (*clause, 0):
            text += str(literal) + rng.choice([gap(), gap(), line_break(), " c why\n"])
    text += rng.choice(["", "\n%\n0\n\n", line_break(), "\n\x1a"])
    contents = text.replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(rng.choice(ENCODINGS))
    return rng.choice([bytes, bytes, gzip.compress, bz2.compress, lzma.compress])(contents)


def test_every_spelling_gives_the_same_formula(read):
    for seed in range(300):
        formula = any_formula(rng := random.Random(seed))
        assert read(any_spelling(formula, rng)) == formula, seed


def test_a_file_cut_short_is_never_read_as_another_formula(read):
    text = "c small\np cnf 12 3\n1 -10 0\n12 2\n-3 0\n-11 10 0"
    for length in range(len(text)):
        with pytest.raises(ValueError, match=r"formula\.cnf"):
            read(text[:length])


def test_damage_gives_a_formula_or_a_message_and_nothing_else(read):
    messages = []
    for seed in range(500):
        rng = random.Random(seed)
        contents = bytearray(any_spelling(any_formula(rng), rng))
        for _ in range(3):
            contents[rng.randrange(len(contents))] = rng.randrange(256)
        try:
            read(bytes(contents))
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 300
    assert all("formula.cnf" in message and "\n" not in message for message in messages)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c t pmc\np cnf 2 1\n1 0\n", "line 1: .* a projected problem"),
        ("p cnf 2 1\n1 0\nc p show 1 0\n", "line 3: .* a projected problem"),
        ("p cnf 3 1\nc ind 1 2 0\n1 0\n", "line 2: .* a projected problem, on 2 of the 3"),
        ("p cnf 2 1\nc ind 1 3 0\n1 0\n", "line 2: the projection lists 3, past"),
        ("p cnf 2 1\nc p show 1 two 0\n1 0\n", "line 2: 'two' in a projection"),
        ("p cnf 2 1\nc p show 0\n1 0\n", "line 2: .* a projected problem, on 0 of"),
        ("p cnf 2 1\nc ind " + "1 " * 500 + "0\n1 0\n", "line 2: .* a projected problem"),
        ("p cnf 2 1\n1 0 c p show 1 0\n", "line 2: .* a projected problem"),
        ("p cnf 2 1\n1 0\n%\nc p show 1 0\n", "line 4: .* a projected problem"),
        ("p pcnf 2 1 1\nvp 1 0\n", "line 1: .* a projected problem"),
        ("c t wmc\np cnf 2 1\n1 0\n", "line 1: .* a weighted problem"),
        ("c t pwmc\n", "projected and weighted"),
        ("p cnf 2 1\nc p weight 1 0.3 0\n1 0\n", "line 2: .* a weighted problem"),
        ("p cnf 2 1\nw 1 0.3\n1 0\n", "line 2: .* a weighted problem"),
        ("p wcnf 2 1 9\n9 1 0\n", "line 1: .* a weighted problem"),
        ("p cnf 2 1\na 1 0\n1 0\n", "line 2: .* a quantified problem"),
        ("p cnf 2 1\nx1 2 0\n", "line 2: .* an XOR problem"),
        ("", "no header"),
        ("1 2 0\n", "line 1: .* before the header"),
        ("p cnf two 1\n", "line 1: the header must be"),
        ("p cnf 2 1\np cnf 2 1\n", "line 2: a second header"),
        ("p cnf 2 1\n\n1 3 0\n", "line 3: the literal 3 is past"),
        ("p cnf 2 1\n1 2.0 0\n", "line 2: '2.0' is not a literal"),
        ("p cnf 20 1\n1_0 0\n", "line 2: '1_0' is not a literal"),
        ("p cnf 2 1\n1 0\n2 0\n", "line 3: there are more clauses"),
        ("p cnf 2 2\n1 0\n", "line 2: the file ends after 1 of the header's 2"),
        ("p cnf 2 1\n1 2\n", "line 2: the last clause has no closing 0"),
        ("p cnf 2 1\n1 0\n%\n2 0\n", "line 4: .* follows the '%'"),
        ("p cnf 99999999999 1\n", "line 1: .* variables are past the limit of 1,000,000"),
        ("p cnf 9 100001\n", "line 1: .* clauses are past the limit of 100,000"),
        (gzip.compress(b"p cnf 2 1\n1 0\n", mtime=0)[:-9], "the archive is damaged"),
    ],
)
def test_what_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "c ind 1 2 3 0\np cnf 3 1\n1 -2 0\n",
        "p cnf 3 1\nc ind 3 0\n1 -2 0\nC IND 2 1 2 0\n",
        "c t pmc\np cnf 3 1\nc p show 1 2 0\n1 -2 0 c p show 3 0\n",
        "p cnf 3 1\nc ind " + "1 2 " * 200 + "3 0\n1 -2 0\n",
        "c independent of 1 2\np cnf 3 1\n1 -2 0\n",
    ],
)
def test_a_projection_on_every_variable_is_a_plain_count(read, text):
    assert read(text) == Formula(3, [(1, -2)])


def test_a_plain_count_may_say_so(read):
    assert read("c t mc\np cnf 2 1\n1 -2 0\n") == Formula(2, [(1, -2)])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_for_what_an_archive_unpacks_to(read, pack, monkeypatch):
    monkeypatch.setattr(dimacs, "MOST_BYTES", 2**20)
    with pytest.raises(ValueError, match="past the limit of 1 MiB"):
        read(pack(b"p cnf 1 0\n" + b"c\n" * 2**20))
