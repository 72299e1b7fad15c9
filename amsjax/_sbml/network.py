"""`read_sbml`, and the network that it gives."""

import dataclasses
import difflib
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from amsjax._checks import finite_number, is_traced, refuse_derivatives_of
from amsjax._problems.hazards import DOUBLE_PRECISION
from amsjax._problems.jumps import JumpProcess, Labels
from amsjax._sbml.document import read_document
from amsjax._sbml.events import is_whole
from amsjax._sbml.model import Model, model_of
from amsjax._sbml.symbols import naming
from amsjax._sbml.terms import Formulas, Term, constant_value


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A reaction network, from `read_sbml`.

    Attributes:
        parameters: The values by name. A local parameter is named "reaction.parameter".
    """

    parameters: dict[str, Any]
    _model: Model = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", self._values())

    @property
    def species(self) -> tuple[str, ...]:
        """The name of each entry of the state. Any parameters that events set come last."""
        return self._model.entries

    @property
    def reactions(self) -> tuple[str, ...]:
        """The name of each row of `dynamics.jumps`."""
        return self._model.reactions

    def with_parameters(self, values: Mapping[str, Any] | None = None, **more: Any) -> "Network":
        """The network with some parameters replaced. It runs the same compiled code."""
        return Network({**self.parameters, **(values or {}), **more}, self._model)

    @property
    def dynamics(self) -> JumpProcess:
        model, values = self._model, self._values()
        events = model.events
        return JumpProcess(
            _bound(model.laws, values, model.laws),
            self._jumps(values),
            stops=[stop_at(constant_value(time, values), late) for time, late in model.stops],
            _events=events and Partial(events, events.formulas.constants(values)),
            _labels=Labels(
                model.reactions,
                model.entries,
                tuple(e.name for e in events.events) if events else (),
            ),
            _is_signed=False,
        )

    @property
    def start(self) -> Array:
        """The counts at time 0, after any events that fire then."""
        model, values = self._model, self._values()
        first = [constant_value(term, values) for term in model.start]
        for name, amount in zip(model.entries[: model.n_species], first, strict=False):
            if not is_traced(amount):
                _check_count(name, amount)
        refuse_derivatives_of(
            first,
            "A parameter sets the network's start, which holds counts, so the probability has no "
            "derivative in it. Leave it out of the parameters.",
        )
        dtype = int if model.n_species == len(first) else float
        counts = [amount.round() for amount in first[: model.n_species]]
        x = jnp.array([amount.astype(dtype) for amount in (*counts, *first[model.n_species :])])
        if model.events is None or all(event.was_true for event in model.events.events):
            return x
        x, failed = model.events.at_start(model.events.formulas.constants(values), x)
        if not is_traced(failed) and failed >= 0:
            raise ValueError(
                f"event {model.events.events[int(failed)].name} fails at the start: it sets a "
                "count to what is no whole number from 0 up, or events set each other off without "
                "end."
            )
        return x

    def amount(self, name: str) -> Callable[..., Any]:
        """The amount of a species, or the value of a rule, as a function of the state.

        It also takes an array of states, with the counts along the last axis.
        """
        if name not in self._model.amounts:
            raise ValueError(f"There is no species {name!r}.{hint(name, self._model.amounts)}")
        term = self._model.amounts[name]
        return (lambda x: x[..., term.value]) if term.kind == "entry" else self._function(term)

    def _function(self, term: Term) -> Callable[..., Any]:
        formula = Formulas([term])

        def value(constants: Any, x: Any, t: Any = 0.0) -> Array:
            of_one = jnp.vectorize(lambda x, t: formula(constants, x, t)[0], signature="(s),()->()")
            return of_one(x, t)

        return _bound(formula, self._values(), value)

    def _values(self) -> dict[str, Any]:
        """Checked at each use, as a dict can be edited."""
        stated = self._model.parameters
        for name in self.parameters.keys() - stated.keys():
            raise ValueError(f"There is no parameter {name!r} to replace.{hint(name, stated)}")
        return stated | {
            name: value if value is stated[name] else finite_number(f"parameter {name}", value)
            for name, value in self.parameters.items()
        }

    def _jumps(self, values: Mapping[str, Any]) -> np.ndarray:
        jumps = np.zeros((len(self.reactions), len(self.species)))
        for r, s, sign, term in self._model.changes:
            size = constant_value(term, values)
            if is_traced(size) or not size % 1 == 0:
                raise ValueError(
                    f"reaction {self.reactions[r]}: the stoichiometry of {self.species[s]} must be "
                    f"a fixed whole number, not {size}."
                )
            jumps[r, s] += sign * size
        return jumps


def read_sbml(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> Network:
    """Read a reaction network from an SBML file of level 2 or 3. It needs the extra `sbml`.

    Each kinetic law is taken for a reaction's propensity, and each amount for a count.

    Args:
        path: The file.
        parameters: Values to use in place of the file's.

    Returns:
        A network with `.dynamics`, `.start`, `.species`, `.parameters` and `.amount(name)`.

    Raises:
        ValueError: If the file is damaged or too large, or has an element that is not supported.
    """
    with naming(os.fspath(path)):
        document = read_document(os.fspath(path))
        network = Network(dict(parameters or {}), model_of(document.getModel()))
        _ = network.dynamics, network.start  # whatever is wrong with them shows now
    return network


def _bound(formulas: Formulas, values: Mapping[str, Any], function: Any) -> Callable[..., Any]:
    """`function` with its constants as data, asking for `t` only if it needs that."""
    if formulas.asks_for_time:
        return Partial(
            lambda constants, x, t: function(constants, x, t), formulas.constants(values)
        )
    return Partial(lambda constants, x: function(constants, x), formulas.constants(values))


def stop_at(time: Any, is_just_after: bool) -> Any:
    limits = np.finfo(jnp.result_type(float))
    time = time.astype(limits.dtype)
    return time + (abs(time) * limits.eps + limits.tiny / limits.eps) if is_just_after else time


def _check_count(name: str, amount: Any) -> None:
    if not (0 <= amount < np.inf and is_whole(amount)):
        raise ValueError(
            f"species {name} starts with the amount {amount:.9g}, which is no count of molecules. "
            "Give amounts in items, as whole numbers from 0 up."
        )
    if amount > np.iinfo(jnp.result_type(int)).max:
        raise ValueError(
            f"species {name} starts with {amount:.3g} molecules, which overflows a count. Use a "
            f"smaller volume, or 64 bits with {DOUBLE_PRECISION}."
        )


def hint(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), list(known)) or list(known)[:10]
    return f" The model has {', '.join(close)}." if close else ""
