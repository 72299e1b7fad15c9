"""Joining the results of separate jobs."""

import dataclasses
import functools
import os
from collections.abc import Iterable

import numpy as np

from amsjax._estimates.estimate import Estimate, load, total_cost
from amsjax._estimates.origin import Origin, difference
from amsjax._estimates.runs import Runs


def merge(results: Iterable[Estimate | str | os.PathLike[str]]) -> Estimate:
    """Join estimates, or the files that hold them, into one with all of their runs.

    They must share the problem, the method and its settings, and each have a key of its own.

    Raises:
        ValueError: If they differ in anything else, or if two hold the same runs.
    """
    if isinstance(results, Estimate | str | os.PathLike):
        raise TypeError("results must be a list of estimates or of paths, not a single one.")
    named = [
        (f"result {i}", result) if isinstance(result, Estimate) else (str(result), load(result))
        for i, result in enumerate(results)
    ]
    if not named:
        raise ValueError("results is empty: there is nothing to merge.")
    first, estimates = named[0][1], [estimate for _, estimate in named]
    # An old file, or one from another JAX, may pass for two problems: compare with each kind.
    kinds: dict[Origin, tuple[str, Estimate]] = {}
    owners: dict[str, str] = {}
    for name, estimate in named:
        if not estimate._origin.keys:
            raise ValueError(f"{name} was made under jax.jit, so its key and problem are unknown.")
        for earlier_name, earlier in kinds.values():
            if reason := difference(estimate, earlier):
                raise ValueError(f"{name} cannot join {earlier_name}: it is of {reason}.")
        kind = dataclasses.replace(estimate._origin, keys=(), caveats=())
        kinds.setdefault(kind, (name, estimate))
        for key in estimate._origin.keys:
            if key in owners:
                raise ValueError(
                    f"{name} repeats the runs of {owners[key]}, as both have the same key. "
                    "Keep the longer, and give each job a seed of its own."
                )
            owners[key] = name
    names = [name for name in first.runs.keys() if all(name in e.runs for e in estimates)]
    columns = {name: np.concatenate([e.runs[name] for e in estimates]) for name in names}
    return dataclasses.replace(
        first,
        runs=Runs(columns),
        cost=total_cost(*(estimate.cost for estimate in estimates)),
        _origin=functools.reduce(Origin.joined_by, (estimate._origin for estimate in estimates)),
        _notes=(),
    )
