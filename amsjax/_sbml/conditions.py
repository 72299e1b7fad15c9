"""A set of states written as text, such as "X >= 150", with a coordinate that leads to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from amsjax._sbml.document import library
from amsjax._sbml.model import switching_times
from amsjax._sbml.network import Network, hint, stop_at
from amsjax._sbml.symbols import Translator, naming
from amsjax._sbml.terms import COMPARISONS, TIME, Term, apply, constant_value, number

Z_MAX = -1e-30
_LONGEST = 2000  # characters
_OPPOSITES = {"lt": "geq", "leq": "gt", "eq": "neq", "and": "or"}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}


class Condition(NamedTuple):
    holds: Callable[..., Any]
    level: Callable[..., Any]  # 0 where it holds, and lower the further a state is from that
    times: list[Any]  # at which it may turn true with no jump


def condition(network: Network, name: str, text: str) -> Condition:
    """`text` is in SBML's own notation for formulas, and each species in it is an amount."""
    libsbml, model = library(), network._model

    def scope(symbol: str) -> Term:
        if symbol in model.amounts:
            return model.amounts[symbol]
        if symbol in model.parameters:
            return Term("parameter", value=symbol)
        raise ValueError(f"{symbol} is no species or parameter.{hint(symbol, model.amounts)}")

    known = libsbml.Model(3, 2)  # or a species called Pi would be read as π
    for symbol in (*model.amounts, *model.parameters):
        known.createParameter().setId(symbol)
    with naming(name):
        if len(text) > _LONGEST:
            raise ValueError(f"it is longer than the limit of {_LONGEST:,} characters.")
        if (tree := libsbml.parseL3FormulaWithModel(text, known)) is None:
            raise ValueError(
                f'cannot read {text!r}. Compare with <, <=, >, >=, == or !=, as in "X >= 150", and '
                "join with && or ||."
            )
        term = Translator({})(tree, scope)
        margin, times = _margin(term), list(switching_times(term))
        if not term.varies:
            raise ValueError(f"{text!r} names no species that can change.")
    value, values = network._function(term), network._values()
    holds: Any = (lambda x, t: value(x, t) > 0) if times else (lambda x: value(x) > 0)
    # 0 exactly where it holds, however the margin rounds, and whether or not that is strict.
    short = apply("min", margin or number(-1), number(2 * Z_MAX))
    margin = apply("piecewise", number(0), term, short)
    return Condition(
        holds,
        network._function(margin),
        times=[stop_at(constant_value(time, values), is_after) for time, is_after in times],
    )


def _margin(term: Term, is_negated: bool = False) -> Term | None:
    """None for a part that no jump brings closer."""
    if term.kind == "not":
        return _margin(term.parts[0], not is_negated)
    if term.kind not in _OPPOSITES:
        raise ValueError('it must be a comparison such as "X >= 150", or several with && or ||.')
    kind = _OPPOSITES[term.kind] if is_negated else term.kind
    if kind in COMPARISONS and len(term.parts) > 2:
        pairs = zip(term.parts, term.parts[1:], strict=False)
        return _margin(apply("and", *(apply(term.kind, *pair) for pair in pairs)), is_negated)
    if kind in ("and", "or"):
        margins = [_margin(part, is_negated) for part in term.parts]
        known = [margin for margin in margins if margin is not None]
        if not known or (kind == "or" and len(known) < len(margins)):
            return None
        return apply("min" if kind == "and" else "max", *known)
    if any(part is TIME for part in term.parts):
        return None
    gap = apply("minus", *(term.parts[::-1] if kind in ("lt", "leq") else term.parts))
    if kind in ("eq", "neq"):
        return apply("minus", apply("abs", gap)) if kind == "eq" else apply("abs", gap)
    return gap
