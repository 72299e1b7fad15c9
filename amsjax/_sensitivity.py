"""The derivatives of a probability in any parameters, from one set of runs."""

from collections.abc import Callable
from typing import Any, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np

from amsjax import _checks
from amsjax._ams.method import ams_scheme
from amsjax._ams.plan import AmsPlan
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._estimates.estimate import Cost
from amsjax._estimates.gradient import Sensitivity, outline_of
from amsjax._guided.plan import DEFAULT_PATHS, GuidedPlan
from amsjax._guiding import given_or_learned
from amsjax._lanes.observer import Observer
from amsjax._lanes.scores import scoring_parameters
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, require_transition
from amsjax._learning.learn import Training
from amsjax._problems.exceedance import Exceedance
from amsjax._static.importance import input_scores


def sensitivity(
    key: Any,
    make_problem: Callable[[Any], Any],
    parameters: Any,
    *,
    n_runs: int | None = None,
    guide: Any = None,
    n_paths: int = DEFAULT_PATHS,
    n_replicas: int = 100,
    k: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Sensitivity:
    """Estimate a probability p, and ∂ log p in all of `parameters` at once.

    The derivative is the mean, over reactive paths, of that of a path's log density with its states
    held fixed. It exists for parameters of a drift, of the noise, of rates, of a fixed start and of
    the law of static inputs.

    Args:
        key: A JAX key.
        make_problem: From parameters to a `Transition` or an `Exceedance`. JAX must be able to
            trace it.
        parameters: Any pytree of floats.
        n_runs, max_steps: As for `ams`.
        guide: For guided sampling of paths: a function, or "learn". By default a problem with a
            coordinate is run by `ams`, and one without gets a learned guide. An `Exceedance` is
            run by `guided`, and takes none of these settings.
        n_paths: As for `guided`.
        n_replicas, k: As for `ams`.
        **options: How to run; see `RunOptions`.

    Raises:
        TypeError: If a parameter has no derivative by this method. The error names its holder.

    Example:
        >>> found = sensitivity(jax.random.key(0), models.drift, 8.0, n_runs=2000)
        >>> round(found.log_gradient, 1)
        -0.9
    """
    how = Options.of("sensitivity", options)
    _checks.function("make_problem", make_problem)
    _checks.require_host("sensitivity", (key, parameters))
    parameters = _as_floats(parameters)
    problem, outline = make_problem(parameters), {"parameters": outline_of(parameters)}
    if isinstance(problem, Exceedance):
        given = guide, n_paths, n_replicas, k, max_steps
        if given != (None, DEFAULT_PATHS, 100, 1, DEFAULT_MAX_STEPS):
            raise TypeError("An Exceedance takes no guide, n_paths, n_replicas, k or max_steps.")
        return cast(Sensitivity, input_scores(key, make_problem, parameters, n_runs, how))
    require_transition(problem, needs_coordinate=False)
    scoring = scoring_parameters(_traceable(make_problem), parameters)
    identity: Any = None
    training = Cost()
    if guide is None and problem.z_max is not None:
        plan: Any = AmsPlan.of(n_replicas, k, n_runs, max_steps, how)
        scheme: Any = ams_scheme(key, problem, plan, scoring=scoring)
    else:
        plan = GuidedPlan.of(guide, n_paths, n_runs, max_steps, how)
        guide, training = given_or_learned(key, problem, guide, how, Training(max_steps=max_steps))
        plan = plan._replace(guide=guide)
        scheme = plan.scheme(key, problem, Observer(), scoring=scoring)
        identity = plan.identity(problem, scheme)
    found = run(
        key, scheme, plan.n_runs, how, "sensitivity", plan.settings | outline, problem=identity
    )
    assert isinstance(found, Sensitivity)
    return found._after(training)


def _as_floats(parameters: Any) -> Any:
    def as_float(path: Any, leaf: Any) -> Any:
        if np.asarray(leaf).dtype.kind not in "fiu":
            name = f"parameters{jax.tree_util.keystr(path)}"
            raise TypeError(f"{name} must be a real number or an array of them, not {leaf!r}.")
        return float(leaf) if isinstance(leaf, int | float) else jnp.asarray(leaf, float)

    if not any(map(np.size, jax.tree.leaves(parameters))):
        raise ValueError("parameters holds no number to differentiate in.")
    return jax.tree.map_with_path(as_float, parameters)


def _traceable(make_problem: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def make(parameters: Any) -> Any:
        try:
            return make_problem(parameters)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "make_problem hands a parameter to NumPy, math or Python itself, so JAX cannot "
                "follow it. Write it with jax.numpy instead."
            ) from error

    return make
