"""What a jump process needs of an SBML model, and the refusal of all that it cannot honour."""

import collections
import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from amsjax._sbml.events import Event, Events
from amsjax._sbml.symbols import Symbols, naming
from amsjax._sbml.terms import (
    COMPARISONS,
    TIME,
    Formulas,
    Term,
    constant_value,
    within,
    without_divisors,
)

_MOST_PAIRS = 2**24  # reactions × species
_MOST_TERMS = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Nothing in it depends on the values of the parameters, and nothing is libSBML's."""

    entries: tuple[str, ...]  # of the state: species, and then the parameters that events set
    n_species: int
    reactions: tuple[str, ...]
    laws: Formulas
    changes: list[tuple[int, int, int, Term]]  # reaction, entry, sign and stoichiometry
    start: list[Term]
    events: Events | None
    stops: list[tuple[Term, bool]]  # a time, and whether something changes only just after it
    amounts: dict[str, Term]
    parameters: dict[str, float]


def model_of(sbml: Any) -> Model:
    _refuse_the_unsupported(sbml)
    names = Symbols(sbml)
    n_species = _choose_entries(sbml, names)
    laws, changes, n_terms = [], [], 0
    stops: list[tuple[Term, bool]] = []
    for r, (name, reaction) in enumerate(names.reactions.items()):
        with naming(f"reaction {name}"):
            laws.append(without_divisors(names.value(name)))
            stops += switching_times(laws[-1])
            own = list(_changes(reaction, names))
            changes += [(r, *change) for change in own]
            if reaction.getReversible():
                _refuse_a_net_rate(laws[-1], own, names)
        if (n_terms := n_terms + laws[-1].size) > _MOST_TERMS:
            raise ValueError(f"written out, the kinetic laws pass {_MOST_TERMS:,} terms.")
    events = _events(sbml, names, stops)
    amounts = {}
    for name in (*names.species, *names.entries, *names.rules):
        with naming(f"the assignmentRule for {name}" if name in names.rules else f"species {name}"):
            amounts[name] = names.amount(name)
    return Model(
        tuple(names.entries),
        n_species,
        tuple(names.reactions),
        Formulas(laws),
        changes,
        [_first_amount(name, names) for name in names.entries],
        Events(events, n_species) if events else None,
        list(dict.fromkeys(stops)),
        amounts,
        names.parameters,
    )


def _refuse_the_unsupported(sbml: Any) -> None:
    species, reactions = sbml.getListOfSpecies(), sbml.getListOfReactions()
    rules = sbml.getListOfRules()
    found = [f"the rateRule for {rule.getVariable()}" for rule in rules if rule.isRate()]
    found += [f"the algebraicRule on line {r.getLine()}" for r in rules if r.isAlgebraic()]
    found += [f"the constraint on line {c.getLine()}" for c in sbml.getListOfConstraints()]
    found += [f"the delay of event {_name(e)}" for e in sbml.getListOfEvents() if _is_delayed(e)]
    found += [f'fast="true" in reaction {r.getId()}' for r in reactions if r.getFast()]
    scaled = [element for element in (sbml, *species) if element.isSetConversionFactor()]
    found += [f"the conversionFactor of {element.getId() or 'the model'}" for element in scaled]
    if found:
        raise ValueError(f"{found[0]} is not supported: only reactions and events change a state.")
    if not len(reactions) or not len(species):
        raise ValueError("the model has no reactions or no species.")
    if len(reactions) * len(species) > _MOST_PAIRS:
        raise ValueError(f"reactions × species passes the limit of {_MOST_PAIRS:,}.")
    named = *species, *reactions, *sbml.getListOfParameters(), *sbml.getListOfCompartments()
    ids = [element.getId() for element in (*named, *sbml.getListOfFunctionDefinitions())]
    assigned = [rule.getVariable() for rule in rules]
    assigned += [assignment.getSymbol() for assignment in sbml.getListOfInitialAssignments()]
    _refuse_repeats(ids, "is defined twice")
    _refuse_repeats(assigned, "has more than one rule or initialAssignment")
    references = (s for r in reactions for s in (*r.getListOfReactants(), *r.getListOfProducts()))
    if unknown := set(assigned) - set(ids) - {reference.getId() for reference in references}:
        raise ValueError(f"a rule or initialAssignment sets {min(unknown)}, which is not defined.")
    if not all(
        _counts_items(sbml, s.getSubstanceUnits() or sbml.getSubstanceUnits()) for s in species
    ):
        warnings.warn(
            "The model's substance is not in items, and amsjax converts no units: each unit of an "
            "amount is taken for one molecule.",
            stacklevel=4,
        )


def _refuse_repeats(names: Iterable[str], fault: str) -> None:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"{repeated[0]} {fault}.")


def _counts_items(sbml: Any, unit: str) -> bool:
    """Unless the file says otherwise."""
    if (definition := sbml.getUnitDefinition(unit or "substance")) is None:
        return unit in ("", "substance", "item", "dimensionless")
    return all(
        (u.isItem() or u.isDimensionless()) and u.getScale() == 0 and u.getMultiplier() == 1
        for u in definition.getListOfUnits()
    )


def _name(event: Any) -> str:
    return event.getId() or f"on line {event.getLine()}"


def _is_delayed(event: Any) -> bool:
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    return delay is not None and not (delay.isNumber() and delay.getValue() == 0)


def _first_amount(name: str, names: Symbols) -> Term:
    with naming(f"the initial value of {name}"):
        return names.amount(name, at_start=True)


def _choose_entries(sbml: Any, names: Symbols) -> int:
    """Every species that is a count. One that never changes may be any number instead."""
    assignments = (a for e in sbml.getListOfEvents() for a in e.getListOfEventAssignments())
    set_by_events = {assignment.getVariable() for assignment in assignments}
    reacting = {
        reference.getSpecies()
        for reaction in names.reactions.values()
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
    }
    counts, others = [], []
    for name, species in names.species.items():
        if name in names.rules:
            continue
        first = _first_amount(name, names)
        is_plain = not any(part.kind == "parameter" for part in within(first))
        value = float(constant_value(first, {})) if is_plain else 0.5
        if name in reacting and not species.getBoundaryCondition():
            counts.append(name)
        elif name in set_by_events:
            others.append(name)
        elif value.is_integer() and 0 <= value < 2**24:
            counts.append(name)
    others += [name for name in names.globals if name in set_by_events and name not in names.rules]
    names.entries = counts + others
    return len(counts)


def _changes(reaction: Any, names: Symbols) -> Iterator[tuple[int, int, Term]]:
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in side:
            if (species := names.species.get(name := reference.getSpecies())) is None:
                raise ValueError(f"species {name} is not defined.")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or name in names.rules:
                raise ValueError(
                    f"{name} is constant or has a rule, so must be a boundary species."
                )
            if (stoichiometry := names.stoichiometry(reference)).varies:
                raise ValueError(f"the stoichiometry of {name} varies, which is not supported.")
            yield names.entries.index(name), sign, stoichiometry


def _refuse_a_net_rate(law: Term, changes: list[tuple[int, int, Term]], names: Symbols) -> None:
    """Forward less backward has the wrong noise, even on a path where it stays positive."""
    signs = {index: sign for index, sign, _ in changes[::-1]}

    def without_reactants(term: Term) -> Term:
        if term is TIME or (term.kind == "entry" and signs.get(term.value, 0) < 0):
            return Term("number", value=0.0)
        if term.kind == "entry":
            first = _first_amount(names.entries[term.value], names)
            return Term("max", (first, Term("number", value=1.0)))
        return term._replace(parts=tuple(map(without_reactants, term.parts)))

    if constant_value(without_reactants(law), names.parameters) < 0:
        raise ValueError(
            "it is reversible, and its kineticLaw is negative once the reactants run out. Split it "
            "into a forward and a backward reaction."
        )


def switching_times(term: Term) -> Iterator[tuple[Term, bool]]:
    """Exact simulation needs what depends on time to be constant between known times."""
    if term is TIME:
        raise ValueError(
            "time is supported only in a comparison with a constant, such as time >= 25."
        )
    if term.kind in COMPARISONS and all(part is TIME or not part.varies for part in term.parts):
        for left, right in zip(term.parts, term.parts[1:], strict=False):
            if left.varies != right.varies:
                at_once = ("geq", "lt") if left is TIME else ("leq", "gt")
                is_equation = term.kind in ("eq", "neq")
                for is_after in (False, True) if is_equation else (term.kind not in at_once,):
                    yield right if left is TIME else left, is_after
    else:
        for part in term.parts:
            yield from switching_times(part)


def _events(sbml: Any, names: Symbols, stops: list[tuple[Term, bool]]) -> list[Event]:
    """By priority, and then as in the file. The times at which they may run join `stops`."""
    ranked = []
    for event in sbml.getListOfEvents():
        with naming(f"event {_name(event)}"):
            if (trigger := event.getTrigger()) is None:
                raise ValueError("it has no <trigger>.")
            is_old = sbml.getLevel() == 2
            made = Event(
                _name(event),
                names.term(trigger.getMath()),
                dict(_assignment(a, names) for a in event.getListOfEventAssignments()),
                is_old or trigger.getInitialValue(),
                is_old or trigger.getPersistent(),
                event.getUseValuesFromTriggerTime(),
            )
            for term in (made.trigger, *made.assignments.values()):
                stops += switching_times(term)
            if made.assignments:
                ranked.append((_priority(event, names), made))
    stated = [str(priority) for priority, _ in ranked if priority > -np.inf]
    _refuse_repeats(stated, "is the priority of two events, and a random order is not supported")
    return [event for _, event in sorted(ranked, key=lambda pair: -pair[0])]


def _assignment(assignment: Any, names: Symbols) -> tuple[int, Term]:
    if (name := assignment.getVariable()) not in names.entries:
        raise ValueError(
            f"it sets {name}, but only a species or parameter with no rule can be set."
        )
    return names.entries.index(name), names.as_amount(name, names.term(assignment.getMath()))


def _priority(event: Any, names: Symbols) -> float:
    if not event.isSetPriority():
        return -np.inf
    priority = names.term(event.getPriority().getMath())
    if priority.varies or any(part.kind == "parameter" for part in within(priority)):
        raise ValueError("its priority is not a plain number, which is not supported.")
    return float(constant_value(priority, {}))
