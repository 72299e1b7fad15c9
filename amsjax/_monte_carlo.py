"""Direct simulation: the baseline, and the check on any event that is not too rare."""

from typing import Any, Unpack

from amsjax._driver.batches import MOST_SAMPLES, Batches
from amsjax._driver.options import Options, RunOptions
from amsjax._driver.run import run
from amsjax._driver.scheme import Scheme
from amsjax._estimates.estimate import Estimate
from amsjax._lanes.direct import direct_paths
from amsjax._lanes.setup import DEFAULT_MAX_STEPS
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.transition import Transition
from amsjax._static.direct import DirectSamples, direct_samples
from amsjax._static.review import reviewed

_DEFAULT_SAMPLES = 1_000_000


def monte_carlo(
    key: Any,
    problem: Transition | Exceedance,
    *,
    n_samples: int | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate a probability as the fraction of independent samples in the event.

    The error is binomial and the interval is Clopper and Pearson's. Each entry of
    `estimate.runs` is a batch of up to 256 samples, with the columns `samples` and `hits`.

    Args:
        key: A JAX key.
        problem: The event.
        n_samples: How many samples to draw. It takes about 100/p for an error of 10%. By default
            a million, or no limit with `rtol` or `max_seconds`.
        max_steps: The most steps that a path of a `Transition` may take. More is an error.
        **options: How to run; see `RunOptions`.
    """
    how = Options.of("monte_carlo", options)
    default = MOST_SAMPLES if how.stops_early else _DEFAULT_SAMPLES
    batches = Batches.of(default if n_samples is None else n_samples)
    scheme: Scheme
    if isinstance(problem, Transition):
        scheme = direct_paths(key, problem, batches, max_steps, how)
    elif isinstance(problem, Exceedance):
        scheme = direct_samples(key, problem, batches, how)
    else:
        raise TypeError(
            f"problem must be a Transition or an Exceedance, not {type(problem).__name__}. "
            "The arguments are (key, problem)."
        )
    n_runs = None if n_samples is None and how.stops_early else batches.n_runs

    def review(estimate: Estimate) -> Estimate:
        if isinstance(problem, Exceedance) and isinstance(scheme, DirectSamples):
            return reviewed(problem, scheme, estimate)
        return estimate

    return run(
        key, scheme, n_runs, how, "monte_carlo", {}, cut_short=batches.cut_short, review=review
    )
