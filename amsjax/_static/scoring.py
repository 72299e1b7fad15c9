"""The score at points that the host chooses, for the checks that follow the runs."""

import contextlib
import logging
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from amsjax._driver.tuning import power_of_two_below
from amsjax._particles.kernel import named
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.inputs import Tabulated
from amsjax._problems.tables import Tables
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.sampled import SampledKernel
from amsjax._xla.fingerprint import digest_of_arrays
from amsjax._xla.traced import Traced, trace

_OPERATIONS_PER_BATCH = 2**18
_SMALLEST_BATCH, _LARGEST_BATCH = 16, 2048
_OUTSIDE_BATCH = 32  # small, as an exception costs the whole batch
_SCORES_KEPT = 16

# Each holds its function too, so that no other takes its id.
_retraced: dict[Hashable, tuple[Any, Traced | None]] = {}


class Event(NamedTuple):
    """Scores above a threshold, which is rounded to their precision. NaN is never in it."""

    threshold: float
    inclusive: bool

    def holds(self, scores: np.ndarray) -> np.ndarray:
        threshold = scores.dtype.type(self.threshold)
        return np.asarray(scores >= threshold if self.inclusive else scores > threshold)


@jax.jit
def _evaluate(score: Traced, tables: Tables | None, leaves: Any, live: Array) -> tuple[Any, Array]:
    variables = leaves if tables is None else (tables.transform(leaves[0], axis=1),)
    return None if tables is None else variables[0], score(*variables, live)[0]


class Scorer:
    """Evaluates a score in batches of one size, so that it compiles once.

    A point is a row of normals or, for a `Sampler`, a row of each leaf of its sample.

    Attributes:
        evaluations: How many scores have been asked for.
    """

    def __init__(self, score: Traced, tables: Tables | None, x64: bool) -> None:
        self.x64, self.evaluations, self.calls_host = x64, 0, score.calls_host
        self._inputs = score.program.jaxpr.in_avals[score.program.n_operands : -1]
        self.dtype = score.program.jaxpr.out_avals[0].dtype
        self.operations = score.program.operations + sum(leaf.size for leaf in self._inputs)
        batch = np.clip(_OPERATIONS_PER_BATCH / self.operations, _SMALLEST_BATCH, _LARGEST_BATCH)
        self._batch = _OUTSIDE_BATCH if self.calls_host else power_of_two_below(batch)
        with jax.enable_x64(x64):
            self._score, self._tables = jax.device_put((score, tables))

    @classmethod
    def of(cls, kernel: GaussianKernel | SampledKernel) -> "Scorer":
        """The score as the runs saw it."""
        tables = kernel.tables if isinstance(kernel, GaussianKernel) else None
        return cls(kernel.score, tables, jax.enable_x64.value)

    def compile(self) -> None:
        """Do now what the first call would, so that it can be timed apart. Nothing is scored."""
        batch = tuple(np.zeros((self._batch, *leaf.shape), leaf.dtype) for leaf in self._inputs)
        with jax.enable_x64(self.x64), jax.debug_nans(False), jax.debug_infs(False):
            _evaluate(self._score, self._tables, batch, np.zeros(self._batch, bool))

    def __call__(self, *leaves: np.ndarray) -> np.ndarray:
        """The score of each row, or NaN where outside code raised an exception."""
        self.evaluations += len(leaves[0])
        scores = np.full(len(leaves[0]), np.nan, self.dtype)
        with jax.enable_x64(self.x64), _callback_errors_unlogged():
            for rows, batch, live in self._batches(leaves):
                # A point far from all that the runs met may well be one that a simulator refuses.
                with contextlib.suppress(
                    *([Exception] if self.calls_host else [FloatingPointError])
                ):
                    found = _evaluate(self._score, self._tables, batch, live)[1]
                    scores[rows] = np.asarray(found)[live]
        return scores

    def variables(self, normals: np.ndarray) -> np.ndarray:
        """The user's variables for rows of normals. Outside code is not called."""
        if self._tables is None:
            return normals
        with jax.enable_x64(self.x64), jax.debug_nans(False), jax.debug_infs(False):
            parts = [
                np.asarray(_evaluate(self._score, self._tables, batch, live & False)[0])[live]
                for _, batch, live in self._batches((normals,))
            ]
        return np.concatenate(parts)

    def _batches(self, leaves: Any) -> Iterator[tuple[slice, tuple[np.ndarray, ...], np.ndarray]]:
        for first in range(0, len(leaves[0]), self._batch):
            row = np.arange(first, first + self._batch)
            batch = tuple(
                leaf.take(row, axis=0, mode="clip").astype(wanted.dtype, copy=False)
                for leaf, wanted in zip(leaves, self._inputs, strict=True)
            )
            yield slice(first, first + self._batch), batch, row < len(leaves[0])


def in_other_precision(
    problem: Exceedance, kernel: GaussianKernel | SampledKernel
) -> Scorer | None:
    """The score traced afresh in float64, or in float32 if the runs had float64.

    None if that would not be the same function: outside code has its own precision, and a key gives
    other numbers in each.
    """
    if kernel.score.calls_host or "random_bits" in kernel.score.program.primitives:
        return None
    x64 = not jax.enable_x64.value
    dtype = np.dtype(np.float64 if x64 else np.float32)
    # Tracing takes longer than the checks. The program and its numbers show if a global changed.
    key = id(problem.score), kernel.score.program, digest_of_arrays(kernel.score.operands), x64
    if key not in _retraced:
        if len(_retraced) >= _SCORES_KEPT:
            _retraced.clear()
        with jax.enable_x64(x64):
            _retraced[key] = problem.score, _traced_in(dtype, problem.score, kernel)
    if (score := _retraced[key][1]) is None:
        return None
    if not isinstance(problem.inputs, Tabulated):
        return Scorer(score, None, x64)
    return Scorer(score, problem.inputs._tables.astype(dtype), x64)


def _traced_in(dtype: Any, score: Any, kernel: GaussianKernel | SampledKernel) -> Traced | None:
    def converted(leaf: Any) -> jax.ShapeDtypeStruct:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jax.ShapeDtypeStruct(leaf.shape, dtype if is_float else leaf.dtype)

    def scored(score: Any, x: Any, live: Array) -> Array:
        return jnp.asarray(score(named(names, x))).astype(dtype)

    names = kernel.names if isinstance(kernel, GaussianKernel) else None
    shapes = jax.tree.map(converted, kernel.state)
    if isinstance(kernel, SampledKernel):
        shapes = kernel.variables(shapes)
    try:
        with warnings.catch_warnings(action="ignore"):
            return trace(scored, score, shapes, jax.ShapeDtypeStruct((), bool))
    except Exception:  # the user's code is written for one precision
        return None


@contextlib.contextmanager
def _callback_errors_unlogged() -> Iterator[None]:
    """JAX logs the traceback of a callback's exception, even of one that is then caught."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)
