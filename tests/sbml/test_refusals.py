import gzip
import sys

import pytest

from tests.support.networks import add_event, fill, immigration_file, sbml

PLAIN = immigration_file()


def law(formula):
    return lambda model: fill(model.getReaction("leave").getKineticLaw(), Math=formula)


def net_rate(model):
    fill(model.getReaction("leave"), Reversible=True)
    law("death * X - birth")(model)


def circular(model):
    fill(model.createAssignmentRule(), Variable="birth", Math="death")
    fill(model.createAssignmentRule(), Variable="death", Math="birth")


def doubling(model):
    fill(model.createFunctionDefinition(), Id="f0", Math="lambda(x, x - x)")
    for i in range(1, 30):
        fill(model.createFunctionDefinition(), Id=f"f{i}", Math=f"lambda(x, f{i - 1}(f{i - 1}(x)))")
    law("f29(X)")(model)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: fill(m.createRateRule(), Variable="birth", Math="1"), "rateRule for birth"),
        (lambda m: fill(m.createAlgebraicRule(), Math="birth - 1"), "algebraicRule on line"),
        (
            lambda m: fill(add_event(m, "late", "X > 9", {"X": "0"}).createDelay(), Math="2"),
            "delay of event late",
        ),
        (lambda m: add_event(m, "grow", "X > 9", {"cell": "2"}), "event grow: it sets cell"),
        (lambda m: fill(m, ConversionFactor="birth"), "conversionFactor"),
        (lambda m: fill(m.getSpecies(0), InitialAmount=0.5), "X starts with the amount 0.5"),
        (lambda m: fill(m.getSpecies(0), InitialAmount=1e12), "X starts .* overflows"),
        (lambda m: fill(m.getReaction(0).getProduct(0), Stoichiometry=1.5), "arrive: the stoich"),
        (lambda m: m.getReaction(0).unsetKineticLaw(), "arrive: it has no <kineticLaw>"),
        (law("delay(X, 1)"), "reaction leave: delay is not supported"),
        (law("rateOf(X)"), "reaction leave: rateOf is not supported"),
        (law("X * time"), "reaction leave: time is supported only"),
        (law("__import__(X)"), "function __import__ is not defined"),
        (law("Z"), "reaction leave: Z is not defined"),
        (law("X * 1e-60"), "float32 cannot hold"),
        (net_rate, "reaction leave: it is reversible"),
        (circular, "refers to itself"),
        (doubling, "passes the limit"),
    ],
)
def test_what_is_not_supported_is_named(read, edit, message):
    with pytest.raises(ValueError, match=f"model.xml: .*{message}"):
        read(immigration_file(edit=edit))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "shift_jis"]
)
@pytest.mark.parametrize("declares", [True, False])
def test_encodings_and_line_ends(read, encoding, declares):
    text = PLAIN.replace("<model", '<model name="37°"').replace("\n", "\r\n")
    network = read((text.replace("UTF-8", encoding) if declares else text).encode(encoding))
    assert network.parameters == {"birth": 4, "death": 1} and network.start.tolist() == [4]


DAMAGED = {
    "line 1 is not well-formed": "",
    "cut short": PLAIN[:700],
    "this is not SBML": "<html/>",
    "compressed": gzip.compress(PLAIN.encode()),
    "DOCTYPE": PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml'),
    "limit of 16 MiB": PLAIN + " " * 2**24,
    "nested deeper": PLAIN.replace("<ci> X </ci>", "<apply><abs/>" * 999 + "</apply>" * 999),
    "in one formula": PLAIN.replace("<ci> X </ci>", "<ci> X </ci>" * 10_000),
    "is not valid SBML": PLAIN.replace('value="4"', 'value="4,5"'),
    "X is defined twice": PLAIN.replace('id="birth"', 'id="X"'),
    "package comp": PLAIN.replace("<sbml", '<sbml xmlns:comp="c" comp:required="true"'),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_damaged_files(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(DAMAGED[cause])


def test_unknown_names(read):
    with pytest.raises(ValueError, match=r"no parameter 'brith'.* has birth"):
        read(PLAIN, brith=2.0)
    with pytest.raises(ValueError, match=r"no species 'x'.* has X"):
        read(PLAIN).amount("x")


def test_moles_are_warned_of(read):
    with pytest.warns(UserWarning, match="not in items"):
        read(sbml({"X": {"InitialAmount": 1, "SubstanceUnits": "mole"}}, {"r": (["X"], [], "X")}))


def test_the_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install .amsjax\[sbml\]"):
        read(PLAIN)
