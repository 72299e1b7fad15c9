"""Counting the models of a formula, as 2ⁿ times a rare event's probability (Walter §2.2)."""

import dataclasses
import math
from typing import Any, Unpack

import jax
import numpy as np

from amsjax._checks import is_traced
from amsjax._counting.gibbs import gibbs_kernel
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._particles import setup
from amsjax._particles.estimate import StaticEstimate
from amsjax._problems.formula import Formula
from amsjax._xla.fingerprint import digest

_LOG_2, _LOG_10 = math.log(2), math.log(10)
_FLOOR_MARGIN = 50.0  # below the log-probability of a single model


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _CountingRuns(StaticEstimate, methods=("count_models",)):
    def _early_ends(self) -> tuple[str, ...]:
        empty = np.count_nonzero(np.isneginf(self.runs.log_probability))
        remedy = "Raise n_particles and n_moves"
        if empty == self.n_runs:
            return (
                "No solution was found. That is not a proof that there is none: a few isolated "
                f"solutions are easily missed. {remedy}, or ask a SAT solver.",
            )
        if empty:
            return (
                f"{empty:,} of {self.n_runs:,} runs found no solution and count as 0, so the "
                f"solutions are hard to reach and the count may be too low. {remedy}.",
            )
        return ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelCount:
    """The result of `count_models`. Print it for a summary.

    Attributes:
        estimate: The probability that a uniform assignment is a model.
            `ModelCount(amsjax.load(path))` restores a result from a saved estimate.
    """

    estimate: Estimate

    @property
    def count(self) -> Any:
        """The estimated number of models: 0 if none was found, and inf beyond 1.8e308."""
        return self._times_assignments(self.estimate.log_probability)

    @property
    def log10_count(self) -> Any:
        """Its decimal logarithm, right at any size."""
        return self._log_count(self.estimate.log_probability) / _LOG_10

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval for the count."""
        low, high = self.estimate.log_interval(confidence)
        return self._times_assignments(low), self._times_assignments(high)

    def log10_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The decimal logarithms of the ends of `interval`."""
        low, high = self.estimate.log_interval(confidence)
        return self._log_count(low) / _LOG_10, self._log_count(high) / _LOG_10

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log10_count):
            return f"ModelCount(log10_count={self.log10_count})"
        count, low, high = (
            summary.scientific(log10 * _LOG_10)
            for log10 in (self.log10_count, *self.log10_interval())
        )
        lines = [f"models        {count}", f"95% interval  {low} to {high}"]
        if self.log10_count == -math.inf:
            lines = ["models        none found"]
        return "\n".join(lines + repr(self.estimate).splitlines()[2:])

    def _log_count(self, log_probability: Any) -> Any:
        return log_probability + self.estimate.settings["n_variables"] * _LOG_2

    @np.errstate(over="ignore")
    def _times_assignments(self, log_probability: Any) -> Any:
        xp, log_p = summary.as_numbers(log_probability)
        return summary.plain(xp.exp2(log_p / _LOG_2 + self.estimate.settings["n_variables"]))


def count_models(
    key: Any,
    formula: Formula,
    *,
    n_particles: int = 4000,
    n_runs: int | None = None,
    n_moves: int = 4,
    estimator: setup.Estimator = "strict",
    patience: int = 1_000_000,
    **options: Unpack[RunOptions],
) -> ModelCount:
    """Estimate how many truth assignments satisfy a formula.

    This is `last_particle` on the number of satisfied clauses, with a Gibbs sampler as the move.
    The estimate is consistent, not unbiased. Finding no model does not prove that there is none.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        formula: From `read_dimacs`, or made with `Formula`.
        n_particles: The walks in each run.
        n_runs: As for `last_particle`.
        n_moves: The Gibbs sweeps over all variables that make one conditional draw.
        estimator: As in `last_particle`. The default draws at most once for each walk and
            clause, where the others may draw without end on a hard formula.
        patience: With those others, a run gives up, with 0 and a warning, after this many
            sweeps in a row in which no walk satisfied more clauses than before.
        **options: How to run; see `RunOptions`.

    Example:
        >>> round(count_models(jax.random.key(0), Formula(3, [(1, -2), (2, 3)])).count)
        4
    """
    how = Options.of("count_models", options)
    if not isinstance(formula, Formula):
        raise TypeError(
            f"formula must be a Formula, not {type(formula).__name__}. For a file, pass "
            "read_dimacs(path)."
        )
    n_runs = how.run_count(n_runs, setup.DEFAULT_RUNS)
    distinct = dict.fromkeys(map(frozenset, formula.clauses))
    clauses = [clause for clause in distinct if not any(-literal in clause for literal in clause)]
    kernel = gibbs_kernel(clauses)
    floor = -kernel.n_variables * _LOG_2 - _FLOOR_MARGIN
    goal = setup.make_goal(kernel, len(clauses), True, patience, floor)
    scheme = setup.walks(key, kernel, goal, n_particles, n_runs, n_moves, estimator, 0, how)
    settings = {"n_variables": formula.n_variables} | setup.settings_of_walks(scheme)
    settings["formula"] = [digest(sorted(map(sorted, clauses)))]
    return ModelCount(run(key, scheme, n_runs, how, "count_models", settings))
