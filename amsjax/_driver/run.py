"""From a scheme to an estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from amsjax._checks import INT32_MAX, is_traced, refuse_derivatives
from amsjax._driver import checkpoint, compiled, machine
from amsjax._driver.campaign import Campaign
from amsjax._driver.claim import claimed
from amsjax._driver.job import Job
from amsjax._driver.ledger import Ledger
from amsjax._driver.options import Options
from amsjax._driver.pool import run_traced
from amsjax._driver.scheme import Scheme
from amsjax._estimates.estimate import Cost, Estimate, make_estimate

_MOST_UNCOUNTED_BYTES = 2**33  # of results, when no n_runs bounds them
_FIRST_ROOM = 2**12


def run(
    key: Any,
    scheme: Scheme,
    n_runs: int | None,
    options: Options,
    method: str,
    settings: dict[str, Any],
    *,
    problem: Any = None,
    cut_short: int | None = None,
    review: Callable[[Estimate], Estimate] = lambda estimate: estimate,
) -> Estimate:
    """Make runs 0 to `n_runs` − 1 of a scheme, or as many as the options allow.

    Args:
        problem: What identifies the problem, if not `scheme.problem`.
        cut_short: A run that is smaller than it would be in a longer job.
        review: Adds warnings to the finished estimate. The checkpoint gets them too.
    """
    if is_traced(scheme):
        refuse_derivatives(method, scheme)
        columns = run_traced(scheme, options.traced_run_count(n_runs))
        estimate = make_estimate(columns, method, settings, Cost())
        return estimate._doubted(*scheme.caveats())

    run_bytes = compiled.sizes(scheme).report_bytes
    memory = machine.memory_bytes() / 2
    if n_runs is None:
        # Processes must agree on the limit, whatever their memory.
        room = (
            _MOST_UNCOUNTED_BYTES
            if jax.process_count() > 1
            else min(_MOST_UNCOUNTED_BYTES, memory / 2)
        )
        n_runs = min(int(room // run_bytes), INT32_MAX)
    elif not options.stops_early:
        results = f"The results of {n_runs:,} runs"
        machine.require_memory(results, n_runs * run_bytes, memory, "Lower n_runs.")
    ledger = Ledger(n_runs, expected=min(n_runs, _FIRST_ROOM) if options.stops_early else n_runs)
    job = Job.of(key, scheme.problem if problem is None else problem, method, settings)
    job = dataclasses.replace(job, _origin=job._origin.doubted(*scheme.caveats()))
    campaign = Campaign(job, scheme, options, ledger)
    estimate = review(campaign.carry_out(redo=cut_short))
    has_news = estimate._origin.caveats != campaign.job._origin.caveats
    if has_news and options.checkpoint is not None and campaign.peers.rank == 0:
        with claimed(options.checkpoint):
            checkpoint.add_caveats(options.checkpoint, estimate._origin.caveats)
    return estimate
