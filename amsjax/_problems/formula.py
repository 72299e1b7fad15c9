"""A Boolean formula in conjunctive normal form."""

import dataclasses
from collections.abc import Sequence

import jax

from amsjax._checks import whole_number

# The work of a count grows as clauses × literals, so a formula past these would take days.
MOST_VARIABLES = 1_000_000
MOST_CLAUSES = 100_000
MOST_LITERALS = 1_000_000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Formula:
    """A conjunction of clauses over the variables 1 to `n_variables`.

    Attributes:
        n_variables: How many variables there are. Each that no clause uses doubles the count.
        clauses: Each is a disjunction of literals: v for a variable, −v for its negation.

    Example:
        >>> Formula(3, [(1, -2), (2, 3)])
        Formula(3 variables, 2 clauses)
    """

    n_variables: int
    clauses: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        n = whole_number("n_variables", self.n_variables, low=0, high=MOST_VARIABLES)
        try:
            clauses = [tuple(clause) for clause in self.clauses]
        except TypeError:
            raise TypeError("clauses must be lists of literals, as in [(1, -2), (2, 3)].") from None
        whole_number("The number of clauses", len(clauses), low=0, high=MOST_CLAUSES)
        whole_number("The number of literals", sum(map(len, clauses)), low=0, high=MOST_LITERALS)
        for i, clause in enumerate(clauses):
            if 0 in clause:
                raise ValueError(f"clauses[{i}] holds 0, but variables are numbered from 1.")
            name = f"A literal of clauses[{i}]"
            clauses[i] = tuple(whole_number(name, literal, -n, n) for literal in clause)
        vars(self).update(n_variables=n, clauses=tuple(clauses))

    def __repr__(self) -> str:
        return f"Formula({self.n_variables:,} variables, {len(self.clauses):,} clauses)"
