"""Adaptive multilevel splitting."""

from collections.abc import Mapping
from typing import Any, Unpack

from amsjax._ams.genealogy import Genealogy
from amsjax._ams.plan import AmsPlan
from amsjax._ams.scheme import AmsScheme
from amsjax._ams.variants import Variant
from amsjax._checks import increasing_numbers, is_traced, refuse_derivatives
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._estimates.estimate import Estimate
from amsjax._lanes.chain import trace_chain
from amsjax._lanes.differentiable import run_differentiably
from amsjax._lanes.observer import Observer
from amsjax._lanes.rules import Observables, path_rules
from amsjax._lanes.scores import Scoring
from amsjax._lanes.setup import (
    DEFAULT_MAX_STEPS,
    checked_observables,
    is_one_by_one,
    require_transition,
)
from amsjax._lanes.tally import Tally, measuring
from amsjax._problems.calling import extra_parameters
from amsjax._problems.observables import Observable
from amsjax._problems.transition import Transition


def ams(
    key: Any,
    problem: Transition,
    *,
    n_replicas: int = 100,
    k: int = 1,
    n_runs: int | None = None,
    observables: Mapping[str, Observable] | None = None,
    levels: Any = None,
    variant: Variant | None = None,
    replay: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate the probability of entering B before A by adaptive multilevel splitting.

    This is the algorithm of Bréhier et al., §2.5. Each iteration takes the k-th lowest of the
    replicas' maximum levels, retires the K ≥ k replicas at or below it, and branches as many new
    ones from the survivors. A run's estimate is ∏ (1 − K/n) times the final fraction in B. It is
    unbiased for any coordinate, `n_replicas` and `k`.

    Args:
        key: A JAX key. Run i depends on the key and on i alone.
        problem: The dynamics and the event.
        n_replicas: The replicas in each run.
        k: The fewest replicas to retire at each iteration, from 1 to `n_replicas` − 1.
        n_runs: The independent runs to average; the error bar comes from their spread, or for a
            single run from its genealogy. By default 1,000, or no limit with `rtol` or
            `max_seconds`.
        observables: Functions of the path by name, whose means come as `estimate.observables`.
        levels: Increasing levels z, for which `estimate.curve` gives P(maximum level > z).
        variant: An unbiased change to the algorithm, from `amsjax.variants`. It implies
            `replay=False`.
        replay: Whether to find a branch point by simulating the parent again. For a costly step
            that repeats very little. Pass False, for the same law, if a step is not repeatable.
        max_steps: The most steps that a path may take from its start or its branch point.
            A longer path is an error, because dropping it would bias the estimate.
        **options: How to run; see `RunOptions`.

    Raises:
        AmsError: If a run fails. Under `jax.jit` or `jax.vmap` the failure shows in `runs.status`
            instead, and the probability is NaN.

    Example:
        >>> estimate = ams(jax.random.key(0), models.drift(beta=8.0), n_runs=2000)
        >>> f"{estimate.probability:.1e}"
        '3.6e-04'
    """
    how = Options.of("ams", options)
    plan = AmsPlan.of(n_replicas, k, n_runs, max_steps, how, replay, variant)
    return run_ams(key, require_transition(problem), plan, checked_observables(observables), levels)


def run_ams(
    key: Any,
    problem: Transition,
    plan: AmsPlan,
    observables: Observables,
    levels: Any = None,
    method: str = "ams",
    **more_settings: Any,
) -> Estimate:
    """`ams` once its arguments are checked, for it and for the methods built on it."""
    settings = plan.settings | more_settings
    if levels is not None:
        settings["levels"] = increasing_numbers("levels", levels)
    if observables:
        settings["observables"] = list(observables)
    is_plain = method == "ams"
    scheme = ams_scheme(key, problem, plan, observables, settings.get("levels"), is_plain)
    if is_plain and is_traced(scheme.problem) and not observables and levels is None:

        def scoring_scheme(scoring: Scoring) -> AmsScheme:
            return ams_scheme(key, problem, plan, has_genealogy=True, scoring=scoring)

        job = plan.n_runs, plan.options, method, settings
        return run_differentiably(key, problem, scheme, scoring_scheme, *job)
    if is_plain:
        refuse_derivatives("ams with observables or levels", scheme)
    return run(key, scheme, plan.n_runs, plan.options, method, settings)


def ams_scheme(
    key: Any,
    problem: Transition,
    plan: AmsPlan,
    observables: Observables | None = None,
    levels: list[float] | None = None,
    has_genealogy: bool = False,
    scoring: Scoring | None = None,
) -> AmsScheme:
    """A score takes the place of other observables."""
    weight = plan.variant.weight if plan.variant else None
    observables = scoring.observables if scoring else observables or {}
    rules = path_rules(observables, timed="t" in extra_parameters(weight, 1))
    rules = measuring(rules, observables) if observables else rules
    chain = trace_chain(problem, plan.vary(scoring.applied_to(rules) if scoring else rules))
    observer = Tally.of(chain, observables, levels or []) if observables or levels else Observer()
    is_cheap_to_note = plan.n_runs == 1 or chain.calls_host or is_one_by_one(chain, plan.options)
    if has_genealogy and weight is None and is_cheap_to_note:
        observer = Genealogy(observer)
    return plan.scheme(key, chain, observer)
