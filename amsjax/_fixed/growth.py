"""Refusing factors that would make the population explode."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from amsjax._estimates.summary import scientific
from amsjax._fixed.scout import Scout, rows_of

MOST_GROWTH = 10_000  # the expected paths in one stage, for each first path
VOLLEY = 256
_ENOUGH_ARRIVALS = 32
_MOST_VOLLEYS = 256  # in one stage


def refuse_explosion(
    make_scout: Callable[[], Scout], levels: np.ndarray, factors: np.ndarray, n_trees: int
) -> None:
    """Raise if a rough pilot expects some stage to hold over `MOST_GROWTH` paths for each tree."""
    log_products = np.concatenate([[0.0], np.cumsum(np.log(factors))])
    if log_products.max() <= math.log(MOST_GROWTH):
        return  # even if no path ever fails
    chances, steps = np.array(list(_survey(make_scout(), levels, factors, n_trees))).T
    log_growth = log_products[: len(chances)] + np.cumsum(np.log([1.0, *chances[:-1]]))
    if log_growth.max() <= math.log(MOST_GROWTH):
        return
    log_paths = math.log(n_trees) + log_growth
    with np.errstate(divide="ignore"):
        paths, cost = map(np.logaddexp.reduce, (log_paths, log_paths + np.log(steps)))
    balanced = ", ".join(f"{1 / chance:.2g}" for chance in chances[:-1])
    raise ValueError(
        f"These factors are explosive: a pilot expects the population to grow "
        f"{scientific(log_growth.max(), 2)}-fold, at an expected cost of {scientific(paths, 2)} "
        f"paths and {scientific(cost, 2)} steps. Factors near [{balanced}] would keep it steady; "
        "for more accuracy, raise n_replicas or n_runs instead."
    )


def _survey(
    scout: Scout, levels: np.ndarray, factors: np.ndarray, n_paths: float
) -> Iterator[tuple[float, float]]:
    """The chance to get through each stage and the mean steps of a try, until none gets through."""
    numbers = itertools.count()
    parents: Any = None
    for ceiling, factor in zip([*levels, math.inf], [*factors, 1.0], strict=True):
        found, n_found, n_sent, steps = [], 0, 0, 0
        # Never try much harder than the method itself would.
        while n_found < _ENOUGH_ARRIVALS and n_sent < np.clip(n_paths, 1, _MOST_VOLLEYS * VOLLEY):
            origins = parents and rows_of(parents, scout.rng.integers(len(parents[0]), size=VOLLEY))
            volley = scout.send(next(numbers), origins, ceiling)
            found.append(rows_of(volley.state, volley.arrived))
            n_found += int(volley.arrived.sum())
            n_sent += VOLLEY
            steps += int(volley.steps.sum())
        yield n_found / n_sent, steps / n_sent
        if not n_found:
            return
        parents = tuple(map(np.concatenate, zip(*found, strict=True)))
        n_paths *= float(factor) * n_found / n_sent
