"""Runs whose probability `jax.grad` and `jax.jvp` can differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from amsjax._checks import refuse_derivatives_of
from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._driver.scheme import Scheme
from amsjax._estimates.estimate import Cost, Estimate, make_estimate
from amsjax._estimates.expectations import GIVEN_B, OVERALL
from amsjax._estimates.runs import Columns
from amsjax._lanes import scores
from amsjax._lanes.scores import SCORE, Scoring
from amsjax._problems.transition import Transition

_OF_SCORING_ALONE = GIVEN_B + SCORE, OVERALL + SCORE, "total_weight"


def run_differentiably(
    key: Any,
    problem: Transition,
    plain: Scheme,
    scoring_scheme: Callable[[Scoring], Scheme],
    n_runs: int | None,
    options: Options,
    method: str,
    settings: dict[str, Any],
) -> Estimate:
    """For a problem with traced numbers.

    Under `jax.jit` nobody knows yet if a derivative will be wanted, so both schemes are made ready,
    and only the one that is used is compiled.
    """
    n_runs = options.traced_run_count(n_runs)
    try:
        scores.guard(problem)
        scoring, numbers = scores.scoring_tracers(problem)
        schemes = lax.stop_gradient((plain, scoring_scheme(scoring) if numbers else None))
    except Exception as error:  # it matters only to a caller who differentiates
        refuse_derivatives_of(plain, str(error))
        return run(key, plain, n_runs, options, method, settings)

    def columns_of(scheme: Scheme) -> Columns:
        runs = run(key, scheme, n_runs, options, method, settings).runs
        return {name: jnp.asarray(runs[name]) for name in runs.keys()}

    @jax.custom_jvp
    def columns(schemes: Any, numbers: Any) -> Columns:
        return _common(columns_of(schemes[0]))

    @columns.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Columns, Columns]:
        found = columns_of(primals[0][1])
        change = jnp.matmul(
            found[GIVEN_B + SCORE], ravel_pytree(tangents[1])[0], precision="highest"
        )
        found = _common(found)
        changes = jax.tree.map(_no_change, found)
        return found, changes | {"log_probability": change.astype(found["log_probability"].dtype)}

    found = columns(schemes, numbers) if numbers else columns_of(schemes[0])
    return make_estimate(found, method, settings, Cost())._doubted(*plain.caveats())


def _common(columns: Columns) -> Columns:
    """Those of both schemes, in the same types on the host and under `jax.jit`."""
    common = {name: column for name, column in columns.items() if name not in _OF_SCORING_ALONE}
    return common | {"steps": common["steps"].astype(float)}


def _no_change(column: Any) -> Any:
    if jnp.issubdtype(column.dtype, jnp.floating):
        return jnp.zeros_like(column)
    return np.zeros(column.shape, jax.dtypes.float0)
