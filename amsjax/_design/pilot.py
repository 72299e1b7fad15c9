"""A pilot run: fixed effort, with the host looking at every stage."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from amsjax import _checks
from amsjax._design.proposal import Design, Survival, propose
from amsjax._driver.options import Options, RunOptions
from amsjax._errors import AmsError
from amsjax._fixed.levels import checked_levels
from amsjax._fixed.scout import Scout, Volley, rows_of
from amsjax._lanes.chain import State, trace_chain
from amsjax._lanes.lanes import MOST_REPLICAS
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._problems.calling import call
from amsjax._problems.transition import Transition

_MOST_CELLS = 1024
_SMALLEST_PROBABILITY = 1e-300


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pilot:
    """What a pilot run saw. Its figures are rough and have no error bars.

    Attributes:
        levels: The M levels.
        operators: The chances to go from cell to cell in each of the M + 1 stages, as the
            functions of `amsjax.theory` take them. A cell that no path entered has zeros.
        costs: For each stage, the mean steps of a path from each cell.
        states: For each level, the states where paths first passed it, along a leading axis.
        weights: For each level, the probability that each of those states stands for, given that
            the level is passed. Without a partition they are all equal.
        probability: The pilot's own estimate.
    """

    levels: np.ndarray
    operators: list[np.ndarray]
    costs: list[np.ndarray]
    states: list[Any]
    weights: list[np.ndarray]
    probability: float
    _survival: Survival

    def propose(self, p0: float = 1 / 3) -> Design:
        """Levels that a path passes with a chance near `p0` each, and the factors that suit them.

        The new levels need not be among the pilot's. The best `p0` is 0.2 if all paths cost the
        same (Lagnoux Prop. 4.1), and higher if a shorter stage takes fewer steps.
        """
        return propose(self._survival, self.probability, _checks.fraction("p0", p0))

    def __repr__(self) -> str:
        return (
            f"Pilot({len(self.levels)} levels, {len(self.operators[0])} cell(s), "
            f"probability about {self.probability:.2g})"
        )


class Stage(NamedTuple):
    """The paths of one stage."""

    ceiling: float
    volley: Volley
    weights: np.ndarray  # each path stands for this much of the probability
    from_cells: np.ndarray
    to_cells: np.ndarray  # meaningful for those that arrived


def pilot(
    key: Any,
    problem: Transition,
    *,
    levels: ArrayLike | None = None,
    partition: Callable[..., Any] | None = None,
    n_replicas: int = 2000,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Pilot:
    """Explore a problem with one run, to choose or to judge levels and factors.

    Args:
        key: A JAX key. A pilot shares no noise with a method that is given the same key.
        problem: The dynamics and the event.
        levels: The thresholds to study. By default the pilot places its own up to `z_max`, each
            where half of the paths fail.
        partition: A function from a state to its cell, a whole number from 0. Every cell that is
            entered gets the same share of the next stage's paths, however rare it is.
        n_replicas: The paths in each stage.
        max_steps: The most steps that a path may take in one stage.
        **options: `threads`, `devices` and `lanes`; see `RunOptions`.

    Raises:
        AmsError: If no path gets through some stage, or if a path fails.

    Example:
        >>> key, problem = jax.random.key(0), models.drift(beta=8.0)
        >>> levels, factors = pilot(key, problem).propose()
        >>> len(levels)
        6
    """
    how = Options.of("pilot", options, is_campaign=False)
    _checks.require_host("pilot", (key, require_transition(problem)))
    given = None if levels is None else checked_levels(levels, problem)
    n = _checks.whole_number("n_replicas", n_replicas, low=2, high=MOST_REPLICAS)
    chain = trace_chain(problem, RULES)
    scout = Scout(key, chain, n, max_steps, how)
    classify = _classifier(partition, chain.unflatten(scout.blank_states))
    z_max = float(chain.z_max)

    stages = list(_climb(scout, given, z_max, lambda state: classify(chain.unflatten(state))))
    n_cells = 1 + max(int(stage.from_cells.max()) for stage in stages)
    tallies = (_tally(stage, n_cells) for stage in stages)
    operators, costs = map(list, zip(*tallies, strict=True))
    operators[0], operators[-1], costs[0] = operators[0][0], operators[-1][:, 0], costs[0][:1]
    masses = [stage.weights[stage.volley.arrived] for stage in stages]
    return Pilot(
        levels=np.array([stage.ceiling for stage in stages[:-1]]),
        operators=operators,
        costs=costs,
        states=[chain.unflatten(rows_of(s.volley.state, s.volley.arrived)) for s in stages[:-1]],
        weights=[mass / mass.sum() for mass in masses[:-1]],
        probability=float(masses[-1].sum()),
        _survival=_survival(stages, z_max),
    )


def _climb(
    scout: Scout, levels: np.ndarray | None, z_max: float, classify: Callable[[State], np.ndarray]
) -> Iterator[Stage]:
    """One stage after another, until B."""
    origins, floor = None, -math.inf
    weights, cells = np.full(scout.size, 1 / scout.size), np.zeros(scout.size, int)
    for number in itertools.count():
        if levels is not None:
            ceiling = levels[number] if number < len(levels) else math.inf
        elif floor < z_max:
            ceiling = min(_halfway(scout.send(number, origins, z_max).top, weights), z_max)
        else:
            ceiling = math.inf
        volley = scout.send(number, origins, ceiling)
        if weights[volley.arrived].sum() < _SMALLEST_PROBABILITY:
            raise AmsError(_stalled(floor, ceiling, volley))
        if ceiling == math.inf:
            yield Stage(ceiling, volley, weights, cells, np.zeros_like(cells))
            return
        stage = Stage(ceiling, volley, weights, cells, classify(volley.state))
        yield stage
        parents, weights = _resample(stage, scout.rng)
        origins, cells, floor = rows_of(volley.state, parents), stage.to_cells[parents], ceiling


def _halfway(tops: np.ndarray, weights: np.ndarray) -> float:
    """The median of the paths' highest levels, or the next one down if no path is above that."""
    median = np.quantile(tops, 0.5, weights=weights, method="inverted_cdf")
    lower = tops[tops < tops.max()]
    return float(min(median, lower.max()) if len(lower) else median)


def _stalled(floor: float, ceiling: float, volley: Volley) -> str:
    if volley.arrived.any():
        return (
            f"The chance to pass level {floor:g} is near {_SMALLEST_PROBABILITY:g}, where the "
            "pilot gives up. Check that B can be reached."
        )
    origin = "the start" if floor == -math.inf else f"level {floor:g}"
    goal = "to B" if ceiling == math.inf else f"above level {ceiling:g}"
    return (
        f"None of the pilot's {len(volley.top):,} paths went from {origin} {goal}. Raise "
        "n_replicas, put the levels closer, or check that the coordinate grows on the way to B."
    )


def _resample(stage: Stage, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Parents and weights for the next stage: equal shares of cells, systematic within each."""
    n, arrived = len(stage.weights), stage.volley.arrived
    cells = np.unique(stage.to_cells[arrived])
    if cells[0] < 0 or cells[-1] >= _MOST_CELLS:
        wrong = cells[0] if cells[0] < 0 else cells[-1]
        raise ValueError(f"partition must return a cell from 0 to {_MOST_CELLS - 1}, not {wrong}.")
    parents, weights = np.zeros(n, int), np.zeros(n)
    for cell, share in zip(cells, np.array_split(np.arange(n), len(cells)), strict=True):
        members = np.flatnonzero(arrived & (stage.to_cells == cell))
        mass = np.cumsum(stage.weights[members])
        marks = (np.arange(len(share)) + rng.random()) / len(share) * mass[-1]
        parents[share] = members[np.searchsorted(mass[:-1], marks, side="right")]
        weights[share] = mass[-1] / len(share)
    return parents, weights


def _tally(stage: Stage, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The operator of a stage, and the mean steps from each cell."""
    arrived = stage.volley.arrived
    tries = np.maximum(np.bincount(stage.from_cells, minlength=n_cells), 1)
    moves = np.zeros((n_cells, n_cells))
    np.add.at(moves, (stage.from_cells[arrived], stage.to_cells[arrived]), 1)
    return moves / tries[:, None], np.bincount(
        stage.from_cells, stage.volley.steps, n_cells
    ) / tries


def _survival(stages: list[Stage], z_max: float) -> Survival:
    """The paths that failed in a stage show where, between its two levels, the chance falls."""
    tops = np.concatenate([stage.volley.top[~stage.volley.arrived] for stage in stages])
    lost = np.concatenate([stage.weights[~stage.volley.arrived] for stage in stages])
    levels, ranks = np.unique(tops.astype(float), return_inverse=True)
    in_b = stages[-1].weights[stages[-1].volley.arrived].sum()
    above = np.cumsum([in_b, *np.bincount(ranks, lost)[:0:-1]])[::-1][: len(levels)]
    usable = np.isfinite(levels) & (levels <= z_max)
    return Survival(levels[usable], above[usable])


def _classifier(partition: Callable[..., Any] | None, states: Any) -> Callable[[Any], np.ndarray]:
    """`partition` over many states like these."""
    if partition is None:
        return lambda states: np.zeros(len(jax.tree.leaves(states)[0]), int)
    _checks.function("partition", partition)

    @jax.jit
    @jax.vmap
    def classify(state: Any) -> jax.Array:
        cell = jnp.asarray(call("partition", partition, state, context={}))
        if cell.shape != () or cell.dtype.kind not in "biu":
            raise TypeError(
                f"partition must return one whole number or truth value, not {cell.dtype} of "
                f"shape {cell.shape}. Round it with .astype(int)."
            )
        return cell

    jax.eval_shape(classify, states)
    return lambda states: np.asarray(classify(states)).astype(int)
