"""What each name in a model stands for, and its mathematics as terms."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from amsjax._sbml.document import library
from amsjax._sbml.terms import OPERATIONS, TIME, Term, apply, entry, number

_MOST_EXPANDED = 500_000  # terms of a whole model, with its functions written out
_MOST_REFERRALS = 100  # levels of a formula, through rules and functions
_CONSTANTS = {"e": math.e, "pi": math.pi, "true": 1, "false": 0, "avogadro": 6.02214179e23}

Scope = Callable[[str], Term]


@contextlib.contextmanager
def naming(element: str) -> Iterator[None]:
    """Errors in here say which element they are about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{element}: {error}") from None


@functools.cache
def _kinds() -> dict[int, str]:
    """libSBML's types of node, by MathML's names."""
    names = (name for name in vars(library()) if name.startswith("AST_"))
    return {getattr(library(), name): name.rpartition("_")[2].lower() for name in names}


class Translator:
    """From libSBML's trees to terms, with the calls of `functions` written out."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions, self._visits, self._depth = functions, 0, 0

    def __call__(self, node: Any, scope: Scope, time: Term = TIME) -> Term:
        if node is None:
            raise ValueError("it has no <math>.")
        self._visits, self._depth = self._visits + 1, self._depth + 1
        try:
            if self._depth > _MOST_REFERRALS:
                raise ValueError(
                    f"a rule or function refers to itself, or nests {_MOST_REFERRALS} deep."
                )
            if self._visits > _MOST_EXPANDED:
                raise ValueError(f"written out, the model passes {_MOST_EXPANDED:,} terms.")
            return self._term(node, scope, time)
        finally:
            self._depth -= 1

    def _term(self, node: Any, scope: Scope, time: Term) -> Term:
        kind = _kinds().get(node.getType(), "unknown")
        if node.isNumber():
            return number(node.getValue())
        if kind in ("name", "time"):
            return scope(node.getName()) if kind == "name" else time
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        parts = []
        for child in _operands(node, is_associative=kind in ("plus", "times", "and", "or")):
            parts.append(self(child, scope, time))
        if node.getType() == library().AST_FUNCTION:
            return self._called(node.getName(), parts, time)
        if kind not in OPERATIONS:
            name = {"delay": "delay", "of": "rateOf"}.get(kind) or node.getName() or kind
            raise ValueError(f"{name} is not supported.")
        if not OPERATIONS[kind][0] <= len(parts) <= OPERATIONS[kind][1]:
            raise ValueError(f"<{kind}> cannot take {len(parts)} arguments.")
        return apply(kind, *parts)

    def _called(self, name: str, arguments: list[Term], time: Term) -> Term:
        if (function := self._functions.get(name)) is None:
            raise ValueError(f"the function {name} is not defined.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise ValueError(f"{name} takes {len(names)} arguments, not {len(arguments)}.")

        def scope(symbol: str) -> Term:
            if symbol not in names:
                raise ValueError(f"the function {name} uses {symbol}, which is no argument of it.")
            return arguments[names.index(symbol)]

        return self(function.getBody(), scope, time)


def _operands(node: Any, is_associative: bool) -> Iterator[Any]:
    """libSBML nests a long sum two terms at a time."""
    waiting = [node]
    while waiting:
        now = waiting.pop()
        if now is node or (is_associative and now.getType() == node.getType()):
            waiting += map(now.getChild, reversed(range(now.getNumChildren())))
        else:
            yield now


class Symbols:
    """The names of one model. Each has a term for the start, and one for any later time."""

    def __init__(self, model: Any) -> None:
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.reactions = {r.getId(): r for r in model.getListOfReactions()}
        self.compartments = {c.getId(): c for c in model.getListOfCompartments()}
        self.globals = {p.getId(): p for p in model.getListOfParameters()}
        self.rules = {rule.getVariable(): rule for rule in model.getListOfRules()}
        self.assignments = {a.getSymbol(): a for a in model.getListOfInitialAssignments()}
        self.references = {
            reference.getId(): reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
        }
        self.entries: list[str] = []  # of the state; fixed before any later term is asked for
        self.parameters = {
            name: parameter.getValue()
            for name, parameter in self.globals.items()
            if parameter.isSetValue() and name not in self.rules and name not in self.assignments
        }
        self._translate = Translator({f.getId(): f for f in model.getListOfFunctionDefinitions()})
        self._known: dict[tuple[str, bool], Term] = {}

    def term(
        self, node: Any, at_start: bool = False, own: Mapping[str, Term] | None = None
    ) -> Term:
        """A formula, in which the names in `own` hide those of the model."""

        def scope(name: str) -> Term:
            return own[name] if own and name in own else self.value(name, at_start)

        return self._translate(node, scope, number(0) if at_start else TIME)

    def value(self, name: str, at_start: bool = False) -> Term:
        """As in a formula, where a species may stand for its concentration."""
        if (name, at_start) not in self._known:
            self._known[name, at_start] = self._value(name, at_start)
        return self._known[name, at_start]

    def amount(self, name: str, at_start: bool = False) -> Term:
        """Of a species. Anything else is its value."""
        if name in self.entries and not at_start:
            return entry(self.entries.index(name))
        if name not in self.species:
            return self.value(name, at_start)
        if name in self.rules or (at_start and name in self.assignments):
            return self.as_amount(name, self.value(name, at_start), at_start)
        if not at_start:
            return self.amount(name, at_start=True)
        species = self.species[name]
        if species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise ValueError(f"species {name} has no initial amount or concentration.")
        size = self.value(species.getCompartment(), at_start)
        return apply("times", number(species.getInitialConcentration()), size)

    def as_amount(self, name: str, value: Term, at_start: bool = False) -> Term:
        """The amount that an assignment of `value` to this name means."""
        size = self._size_around(name, at_start)
        return value if size is None else apply("times", value, size)

    def _size_around(self, name: str, at_start: bool) -> Term | None:
        """Of the compartment, if the name stands for a concentration."""
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return None
        around = self.species[name].getCompartment()
        if (
            around in self.compartments
            and not self.compartments[around].getSpatialDimensionsAsDouble()
        ):
            return None
        return self.value(around, at_start)

    def _value(self, name: str, at_start: bool) -> Term:
        if name in self.rules:
            return self.term(self.rules[name].getMath(), at_start)
        if at_start and name in self.assignments:
            return self.term(self.assignments[name].getMath(), at_start)
        if name in self.species:
            amount, size = self.amount(name, at_start), self._size_around(name, at_start)
            return amount if size is None else apply("divide", amount, size)
        if name in self.reactions:
            return self._law(name, at_start)
        if not at_start:
            return self.amount(name) if name in self.entries else self.value(name, at_start=True)
        if name in self.globals:
            if name not in self.parameters:
                raise ValueError(f"parameter {name} has no value.")
            return Term("parameter", value=name)
        if name in self.references:
            return self._stated(self.references[name])
        if name not in self.compartments:
            raise ValueError(f"{name} is not defined.")
        if self.compartments[name].isSetSize():
            return number(self.compartments[name].getSize())
        warnings.warn(f"Compartment {name} has no size, and is taken to have size 1.", stacklevel=1)
        return number(1)

    def _law(self, name: str, at_start: bool) -> Term:
        if (law := self.reactions[name].getKineticLaw()) is None:
            raise ValueError("it has no <kineticLaw>.")
        own = {}
        for local in map(law.getParameter, range(law.getNumParameters())):
            if not local.isSetValue():
                raise ValueError(f"its parameter {local.getId()} has no value.")
            self.parameters[f"{name}.{local.getId()}"] = local.getValue()
            own[local.getId()] = Term("parameter", value=f"{name}.{local.getId()}")
        return self.term(law.getMath(), at_start, own)

    def stoichiometry(self, reference: Any) -> Term:
        if reference.isSetStoichiometryMath():
            return self.term(reference.getStoichiometryMath().getMath())
        return self.value(reference.getId()) if reference.isSetId() else self._stated(reference)

    def _stated(self, reference: Any) -> Term:
        if math.isnan(reference.getStoichiometry()):
            raise ValueError(f"{reference.getSpecies()} has no stoichiometry.")
        return number(reference.getStoichiometry())
