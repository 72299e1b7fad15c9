"""Generated Boolean formulas, and their exact numbers of models."""

import collections
import functools
import random

from amsjax import Formula


def random_formula(n_variables: int, n_clauses: int, seed: int) -> Formula:
    """Uniform 3-SAT clauses, among those that a hidden assignment satisfies."""
    uniform = random.Random(seed).random  # the one method whose stream Python never changes
    hidden = {v if uniform() < 0.5 else -v for v in range(1, n_variables + 1)}
    clauses: list[list[int]] = []
    while len(clauses) < n_clauses:
        variables = sorted({int(uniform() * n_variables) + 1 for _ in range(3)})
        clause = [v if uniform() < 0.5 else -v for v in variables]
        if len(clause) == 3 and hidden.intersection(clause):
            clauses.append(clause)
    return Formula(n_variables, clauses)


def enumerate_models(formula: Formula) -> int:
    """The exact count, by branching on a variable of the shortest clauses."""

    @functools.cache
    def count(clauses: frozenset[frozenset[int]], n_free: int) -> int:
        if not clauses:
            return 2**n_free
        if not (shortest := min(map(len, clauses))):
            return 0
        votes = collections.Counter(abs(v) for c in clauses if len(c) == shortest for v in c)
        variable = max(votes, key=votes.__getitem__)
        return sum(
            count(frozenset(c - {-true} for c in clauses if true not in c), n_free - 1)
            for true in (variable, -variable)
        )

    return count(frozenset(map(frozenset, formula.clauses)), formula.n_variables)
