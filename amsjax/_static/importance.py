"""The probability of an `Exceedance` by importance sampling, and its sensitivity to the inputs."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from amsjax._checks import require_host
from amsjax._driver.options import Options
from amsjax._driver.run import run
from amsjax._driver.tuning import Tuning, default_target, power_of_two_below
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.gradient import outline_of
from amsjax._estimates.runs import Runs
from amsjax._particles.scheme import Goal, Shape
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.streams import root_key
from amsjax._static.estimate import WeightedEstimate, doubts_on_the_weights
from amsjax._static.gaussian import GaussianKernel
from amsjax._static.law_scores import LawScores
from amsjax._static.mixture import Mixture
from amsjax._static.problem import goal_of, kernel_of, settings_of_inputs
from amsjax._static.review import Review
from amsjax._static.scoring import Event
from amsjax._static.scouting import Pilot, is_costly, scout
from amsjax._static.variations import law_scores
from amsjax._static.weighted import WeightedSamples

DEFAULT_RUNS = 128
_NUMBERS_IN_A_RUN = 2**16  # so that a run stays in the cache
_COSTLY_DRAWS = 32
_KEPT = 4  # failure samples of each run
_TICK_OPERATIONS, _GPU_TICK_OPERATIONS = 2**27, 2**31
_MOST_SLOTS = 64
_PILOT_ERRS_BY = 10  # at most, as a factor


def guided_samples(key: Any, problem: Exceedance, n_runs: int | None, options: Options) -> Estimate:
    """Importance sampling from a mixture that a pilot fits to the event. It is unbiased.

    `n_runs` may be None, for the default or for as many as `rtol` or `max_seconds` allow.
    """
    return _sampled(key, problem, n_runs, options, None, {})


def input_scores(
    key: Any,
    make_problem: Callable[[Any], Exceedance],
    parameters: Any,
    n_runs: int | None,
    options: Options,
) -> Estimate:
    """The same runs, with the column "score": ∂ log p is its mean, weighted by the runs' estimates.

    It has one entry for each number in `parameters`, in the order of `ravel_pytree`.
    """
    require_host("sensitivity", (key, parameters))
    problem, scores = law_scores(make_problem, parameters)
    return _sampled(key, problem, n_runs, options, scores, {"parameters": outline_of(parameters)})


def _sampled(
    key: Any,
    problem: Exceedance,
    n_runs: int | None,
    options: Options,
    scores: LawScores | None,
    more_settings: dict[str, Any],
) -> Estimate:
    kernel, root = kernel_of(problem), root_key(key)
    if not isinstance(kernel, GaussianKernel):
        raise TypeError(
            "Importance sampling needs the density of the inputs, which a Sampler does not give. "
            "Use Independent or Correlated, or subset_simulation."
        )
    goal = goal_of(problem, kernel)
    require_host("Importance sampling", (root, kernel, goal))
    n_runs = options.run_count(n_runs, DEFAULT_RUNS)
    pilot = scout(key, kernel, goal, options)
    scheme = _scheme(kernel, root, goal, pilot, scores, options)
    settings = {"n_draws": scheme.shape.n_particles} | settings_of_inputs(problem) | more_settings
    method = "importance_sampling" if scores is None else "sensitivity"
    review = functools.partial(_reviewed, problem, scheme, pilot)
    return run(key, scheme, n_runs, options, method, settings, review=review)


def _scheme(
    kernel: GaussianKernel,
    root: Any,
    goal: Goal,
    pilot: Pilot,
    scores: LawScores | None,
    options: Options,
) -> WeightedSamples:
    size = power_of_two_below(min(max(_NUMBERS_IN_A_RUN // kernel.normals.size, 256), 2048))
    size = _COSTLY_DRAWS if is_costly(kernel) else size
    workload, on_cpu = kernel.workload, default_target().platform == "cpu"
    lanes = (_TICK_OPERATIONS if on_cpu else _GPU_TICK_OPERATIONS) / workload.operations
    lanes = size if workload.calls_host else min(lanes, _MOST_SLOTS * size)
    slots = power_of_two_below((options.lanes or lanes) / size)
    tuning = Tuning(slots * size, 1, on_cpu, False, False, calls_host=workload.calls_host)
    dtype = kernel.normals.dtype
    mixture = Mixture.of(pilot.fit.components, pilot.fit.shares, dtype)
    scores = None if scores is None else scores.astype(dtype)
    shape = Shape(size, 1, _KEPT, tuning)
    return WeightedSamples(kernel, root, goal, mixture, scores, shape, slots)


def _reviewed(
    problem: Exceedance, scheme: WeightedSamples, pilot: Pilot, estimate: Estimate
) -> Estimate:
    """With the pilot's cost, what it shows of the fit, and the check of the floats."""
    columns = {name: estimate.runs[name] for name in estimate.runs.keys()}
    columns["steps"] = np.array(columns["steps"])
    columns["steps"][0] += pilot.evaluations
    estimate = dataclasses.replace(estimate, runs=Runs(columns))._after(pilot.cost)
    if not isinstance(estimate, WeightedEstimate):  # whose own warnings would say this
        notes = estimate._notes + doubts_on_the_weights(estimate)
        estimate = dataclasses.replace(estimate, _notes=notes)
    review = Review(estimate, problem, scheme)
    event = Event(float(problem.threshold), bool(problem.inclusive))
    return review.concluded(*_misfit(estimate, pilot), *review.unresolved(event))


def _misfit(estimate: Estimate, pilot: Pilot) -> tuple[str, ...]:
    """The runs cannot show what they never meet, but the pilot's samples can."""
    log_p, log_ratios = estimate.log_probability, pilot.fit.log_ratios
    if not len(log_ratios):
        return ()
    log_draws = math.log(estimate.n_runs * estimate.settings["n_draws"])
    # One draw at such a sample would outweigh all the others.
    unmet = np.mean(log_ratios + log_draws + max(log_p, pilot.log_probability) < 0)
    if pilot.log_probability - log_p > math.log(_PILOT_ERRS_BY) * math.sqrt(max(-log_p / 20, 1)):
        evidence = "the pilot found it far more likely than the runs did"
    elif unmet > np.nan_to_num(estimate._relative_error, nan=1.0) / 2:
        evidence = f"{unmet:.1%} of the pilot's failures lie where the runs hardly ever draw"
    else:
        return ()
    return (
        f"The event has a shape that the mixture does not fit: {evidence}. The result may be too "
        "low. Use subset_simulation.",
    )
