"""How each parameter changes a static problem, by central differences on the host.

scipy's distributions cannot be traced, so the problem is made again on each side of a parameter.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from amsjax._driver.job import Job
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.inputs import Tabulated
from amsjax._problems.laws import Law
from amsjax._problems.marginals import Marginal
from amsjax._problems.tables import CELLS_PER_UNIT, HALF, NODES, Graph, Tables
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.law_scores import LawScores
from amsjax._static.problem import kernel_of
from amsjax._static.scoring import Scorer

_STEP = 1e-3  # of a parameter at first, and then in standard deviations of what it moves
_TRIES = 6
_BULK = slice(HALF - 3 * CELLS_PER_UNIT, HALF + 3 * CELLS_PER_UNIT + 1)
_MOST_IMBALANCE = 0.02
_PROBES = 8  # points at which outside code is compared


class _Term(NamedTuple):
    input: int
    density: Graph
    shift: Graph


class _RefusedError(Exception):
    """What a parameter does, to which `law_scores` adds its name."""


def law_scores(make_problem: Callable[[Any], Any], parameters: Any) -> tuple[Exceedance, LawScores]:
    """The problem at these parameters, and the derivatives of its inputs' log density."""
    named_leaves, tree = jax.tree.flatten_with_path(parameters)
    leaves = [np.array(leaf, float) for _, leaf in named_leaves]

    def moved(leaf: int, index: Any, step: float) -> Any:
        values = [array.copy() for array in leaves]
        values[leaf][index] += step
        return make_problem(jax.tree.unflatten(tree, [v if v.ndim else float(v) for v in values]))

    if not sum(leaf.size for leaf in leaves):
        raise ValueError("parameters holds no number to differentiate by.")
    problem, changes = moved(0, ..., 0.0), []
    for i, (path, _) in enumerate(named_leaves):
        for index, value in np.ndenumerate(leaves[i]):
            name = f"parameters{jax.tree_util.keystr(path)}{list(index) or ''}"
            try:
                changes.append(_change(problem, functools.partial(moved, i, index), value))
            except _RefusedError as error:
                raise TypeError(
                    f"{name} {error}, so this method has no derivative for it. Only parameters of "
                    "the distributions and correlation of Independent or Correlated inputs have "
                    "one. Take it out of parameters, or compare estimates at two values."
                ) from error.__cause__
    return problem, _assembled(problem.inputs, changes)


def _change(
    problem: Exceedance, moved: Callable[[float], Exceedance], value: float
) -> tuple[list[_Term], np.ndarray]:
    """The marginals that a parameter moves, and the derivative of the normals' correlation."""
    step, failure = _STEP * (abs(value) or 1), None
    for tries_left in reversed(range(_TRIES)):
        try:
            low, high = moved(-step), moved(step)
        except (ArithmeticError, TypeError, ValueError) as error:
            step, failure = step / 10, error
            continue
        _refuse_another_event(problem, low, high)
        if not isinstance(problem.inputs, Tabulated):
            raise _RefusedError(f"belongs to no distribution of {type(problem.inputs).__name__}")
        assert isinstance(low.inputs, Tabulated)
        assert isinstance(high.inputs, Tabulated)
        terms = [
            _term(problem.inputs, low.inputs, high.inputs, i, step) for i in range(low.inputs.dim)
        ]
        moving = [term for term in terms if term is not None]
        correlation = (_correlation(high.inputs) - _correlation(low.inputs)) / (2 * step)
        sizes = [_size(term, problem.inputs._marginals[term.input]) for term in moving]
        size = step * max([np.abs(correlation).max(), *sizes])
        if size and (_STEP / 30 < size < _STEP * 10 or failure or not tries_left):
            for term in moving:
                _refuse_moving_jumps(problem.inputs, term)
            return moving, correlation
        step *= _STEP / size if size else 100 if step < _STEP else 1
    if failure is not None:
        raise _RefusedError(f"cannot be varied smoothly ({failure})") from failure
    raise _RefusedError("changes nothing in the problem")


def _refuse_another_event(problem: Exceedance, low: Exceedance, high: Exceedance) -> None:
    if (low.threshold, low.inclusive) != (high.threshold, high.inclusive):
        raise _RefusedError("moves the threshold")
    kernels: list[Any] = [kernel_of(one) for one in (problem, low, high)]
    origins = [Job.of(jax.random.key(0), k.score, "", {})._origin for k in kernels[1:]]
    if not origins[0].same_problem(origins[1]):
        raise _RefusedError("moves the score")
    if kernels[0].score.calls_host and isinstance(kernels[0], GaussianKernel):
        points = 2 * np.random.default_rng(0).standard_normal((_PROBES, kernels[0].normals.size))
        below, above = (
            Scorer(k.score, kernels[0].tables, jax.enable_x64.value) for k in kernels[1:]
        )
        if not np.array_equal(below(points), above(points), equal_nan=True):
            raise _RefusedError("moves the score, or else the score is not repeatable")


def _correlation(inputs: Tabulated) -> np.ndarray:
    return getattr(inputs, "normal_correlation", np.eye(inputs.dim))


def _term(
    inputs: Tabulated, below: Tabulated, above: Tabulated, i: int, step: float
) -> _Term | None:
    own, low, high = (one._marginals[i] for one in (inputs, below, above))
    if low.graph.identity == high.graph.identity:
        return None
    title, (x, starts) = inputs._titles[i], own.graph
    has_same_ends = np.allclose(low.law.support(), high.law.support(), rtol=1e-14, atol=0)
    has_same_atoms = own.law.listed is None or np.array_equal(low.graph.values, high.graph.values)
    if not (has_same_ends and has_same_atoms):
        raise _RefusedError(f"moves the support of {title}")
    if starts is not None and np.count_nonzero(_correlation(inputs)[i]) > 1:
        raise _RefusedError(f"moves {title}, which is both discrete and correlated")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        density = (high.law.log_density(x) - low.law.log_density(x)) / (2 * step)
        shift = 0 * x if starts is not None else _normals(high.law, x) - _normals(low.law, x)
    if starts is None and not np.isfinite(density[_BULK]).all():
        raise _RefusedError(f"moves a gap in the support of {title}")
    return _Term(i, Graph(_filled(density), starts), Graph(_filled(shift / (2 * step)), starts))


def _normals(law: Law, nodes: np.ndarray) -> np.ndarray:
    return np.r_[
        scipy.special.ndtri(law.cdf(nodes[:HALF])), -scipy.special.ndtri(law.sf(nodes[HALF:]))
    ]


def _filled(values: np.ndarray) -> np.ndarray:
    """Where a far tail has left the floats, the last value before it."""
    if not (known := np.abs(values) < 1e30).any():
        raise _RefusedError("moves a distribution whose density scipy cannot compute")
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def _size(term: _Term, marginal: Marginal) -> float:
    """How fast the marginal moves, in standard deviations."""
    if marginal.graph.starts is None:
        return float(np.abs(term.shift.values[_BULK]).max())
    masses = np.exp(marginal.law.log_density(marginal.graph.values))
    return float(np.sqrt(masses @ term.density.values**2))


def _refuse_moving_jumps(inputs: Tabulated, term: _Term) -> None:
    """The density's derivative adds up to the CDF's, unless a jump of the density moves."""
    if term.density.starts is not None:
        return
    bell = np.exp(-(NODES**2) / 2)
    parts = term.density.values * bell / CELLS_PER_UNIT
    expected = (term.shift.values * bell)[_BULK]
    imbalance = np.abs((np.cumsum(parts) - parts / 2)[_BULK] - expected).max()
    if imbalance > _MOST_IMBALANCE * np.abs(expected).max():
        raise _RefusedError(f"moves a jump in the density of {inputs._titles[term.input]}")


def _assembled(inputs: Any, changes: list[tuple[list[_Term], np.ndarray]]) -> LawScores:
    terms = [term for moving, _ in changes for term in moving]
    owners = np.repeat(np.eye(len(changes)), [len(moving) for moving, _ in changes], axis=1)
    mixing, correlations = inputs._tables.mixing, np.array([change[1] for change in changes])
    return LawScores(
        inputs=np.array([term.input for term in terms], np.int32),
        owners=owners,
        densities=Tables.of([term.density for term in terms]) if terms else None,
        shifts=Tables.of([t.shift for t in terms]) if terms and mixing is not None else None,
        unmixing=None if mixing is None else np.linalg.inv(mixing).T,
        correlations=correlations if correlations.any() else None,
        traces=np.einsum("ij,pji->p", np.linalg.inv(_correlation(inputs)), correlations),
    )
