"""Guided sampling as a user calls it: with a guide of their own, or with one learned on the way."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from amsjax import _checks
from amsjax._driver.job import Job
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._errors import AmsError
from amsjax._estimates import storage
from amsjax._estimates.estimate import Cost, Estimate
from amsjax._estimates.origin import Origin
from amsjax._guided.plan import DEFAULT_PATHS, GuidedPlan
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.differentiable import run_differentiably
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import RULES
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, checked_observables, require_transition
from amsjax._learning.guide import load_guide
from amsjax._learning.learn import Training, costed_guide
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.observables import Observable
from amsjax._problems.transition import Transition
from amsjax._static.importance import guided_samples


def guided(
    key: Any,
    problem: Transition | Exceedance,
    *,
    guide: Callable[..., Any] | None = None,
    n_paths: int = DEFAULT_PATHS,
    n_runs: int | None = None,
    observables: Mapping[str, Observable] | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate the probability of entering B before A by steering paths toward B.

    Gaussian noise is shifted up the guide's gradient, and each path carries the weight that makes
    up for it. Paths that gain in weight × exp(guide) are split, and those that lose are thinned
    out. The estimate is the weight that enters B. It is unbiased for any guide, and the closer the
    guide is to the log of the committor, the smaller its variance.

    Args:
        key: A JAX key. Run i depends on the key, the guide and i alone.
        problem: A `Transition`, which needs no coordinate. Or an `Exceedance`, which takes only
            `n_runs` and the options: its inputs are drawn from a mixture fitted to a pilot's
            failures.
        guide: The log of the chance to reach B, as a function of the state that may ask for `t`
            and `memory`. By default, `learn_guide` makes one, and a checkpoint keeps it in a file
            beside its own.
        n_paths: The paths that each run starts.
        n_runs, observables, max_steps: As for `ams`.
        **options: How to run; see `RunOptions`.

    Raises:
        AmsError: If a run fails. Under `jax.jit` or `jax.vmap` the failure shows in `runs.status`
            instead, and the probability is NaN.

    Example:
        >>> estimate = guided(jax.random.key(0), models.drift(8.0), guide=lambda x: 8 * (x[0] - 2))
        >>> f"{estimate.probability:.1e}"
        '3.6e-04'
    """
    how = Options.of("guided", options)
    if isinstance(problem, Exceedance):
        given = guide, n_paths, observables, max_steps
        if given != (None, DEFAULT_PATHS, None, DEFAULT_MAX_STEPS):
            raise TypeError("guide, n_paths, observables and max_steps are not for an Exceedance.")
        return guided_samples(key, problem, n_runs, how)
    require_transition(problem, needs_coordinate=False)
    watched = checked_observables(observables)
    plan = GuidedPlan.of(guide, n_paths, n_runs, max_steps, how)
    guide, training = given_or_learned(key, problem, guide, how, Training(max_steps=max_steps))
    plan = plan._replace(guide=guide)
    settings = plan.settings | ({"observables": list(watched)} if watched else {})
    scheme, job = (
        plan.scheme(key, problem, Observer(), watched),
        (plan.n_runs, how, "guided", settings),
    )
    if watched:
        _checks.refuse_derivatives("guided with observables", scheme)
    elif _checks.is_traced(scheme.problem):
        scoring_scheme = functools.partial(plan.scheme, key, problem, Observer(), None)
        return run_differentiably(key, problem, scheme, scoring_scheme, *job)
    return run(key, scheme, *job, problem=plan.identity(problem, scheme))._after(training)


def given_or_learned(
    key: Any,
    problem: Transition,
    guide: Any,
    how: Options,
    training: Training,
    features: Any = None,
) -> tuple[Any, Cost]:
    """A learned guide is kept beside the checkpoint, since training need not repeat to the bit."""
    if callable(guide):
        return guide, Cost()
    if _checks.is_traced((key, chain := trace_chain(problem, RULES))):
        raise TypeError(
            "A guide cannot be learned under jax.jit, jax.vmap or jax.grad. Learn one first with "
            "amsjax.learn_guide, and pass it as guide=."
        )
    path, origin = how.for_a_stage("guide").checkpoint, Job.of(key, chain, "guide", {})._origin
    if path is not None and os.path.exists(path):
        header = storage.read(path)[0]
        saved = header.get("origin")
        if saved is None or not Origin.from_json(saved).same_problem(origin):
            raise AmsError(
                f"The checkpoint's guide {path} is of another problem. It was left as it is: "
                "repeat the call that made it, or choose another file."
            )
        return load_guide(path, problem, features=features), Cost(**header.get("cost", {}))
    guide, cost = costed_guide(key, problem, features, how.for_a_side_job(), training)
    if path is not None:
        guide._write(path, origin=dataclasses.asdict(origin), cost=dataclasses.asdict(cost))
    return guide, cost
