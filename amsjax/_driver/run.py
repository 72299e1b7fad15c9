"""From a scheme to an estimate: threads, progress and Ctrl-C."""

import concurrent.futures
import math
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import tqdm

from amsjax._checks import is_traced
from amsjax._driver import compiled, machine
from amsjax._driver.ledger import Ledger
from amsjax._driver.options import Options
from amsjax._driver.pool import run_traced
from amsjax._driver.scheme import Scheme
from amsjax._driver.worker import Worker
from amsjax._estimates.estimate import Cost, Estimate, make_estimate

_POLL_SECONDS = 0.1
_COPIES_OF_A_POOL = 3  # XLA's temporaries, at a generous guess


def run(
    scheme: Scheme, n_runs: int, options: Options, method: str, settings: dict[str, Any]
) -> Estimate:
    """Make runs 0 to `n_runs` − 1 of a scheme."""
    if is_traced(scheme):
        return make_estimate(run_traced(scheme, n_runs), method, settings, Cost())

    began = time.perf_counter()
    devices = _seats(scheme, n_runs, options)
    ledger = Ledger(n_runs)
    workers = [Worker(scheme, device, ledger, len(devices)) for device in devices]
    ready = time.perf_counter()
    with progress_bar(options.progress, total=n_runs, unit="run") as bar:
        _work(workers, lambda: bar.update(ledger.n_done - bar.n))
    cost = Cost(time.perf_counter() - ready, ready - began, ledger.lane_steps)
    return make_estimate(ledger.columns(), method, settings, cost)


def progress_bar(wanted: bool | None, **settings: Any) -> tqdm.tqdm:
    """A bar on stderr: by default on a terminal or in a notebook only."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    class Bar(tqdm.tqdm):
        monitor_interval = 0  # or tqdm leaves a thread behind

    return Bar(disable=not wanted, leave=False, miniters=0, smoothing=0, **settings)


def _seats(scheme: Scheme, n_runs: int, options: Options) -> list[Any]:
    """The device of each worker: as many as the cores, the runs and the memory allow."""
    sizes, memory = compiled.sizes(scheme), machine.memory_bytes()
    result_bytes = n_runs * sizes.report_bytes
    machine.require_memory(
        f"The results of {n_runs:,} runs", result_bytes, memory / 2, "Lower n_runs."
    )
    pool_bytes = _COPIES_OF_A_POOL * sizes.pool_bytes
    machine.require_memory(
        "The runs in progress", pool_bytes, memory / 2, "Lower n_replicas or lanes."
    )
    wanted = min(options.threads or machine.core_count(), math.ceil(n_runs / scheme.slots))
    return jax.local_devices()[:1] * int(min(wanted, memory / 2 / pool_bytes))


def _work(workers: Sequence[Worker], look_in: Callable[[], Any]) -> None:
    """Run each worker on a thread until none has work, calling `look_in` meanwhile."""
    stop = threading.Event()
    x64 = jax.enable_x64.value

    def keep_advancing(worker: Worker) -> None:
        with jax.enable_x64(x64):  # the setting belongs to the caller's thread
            while not stop.is_set() and worker.advance():
                pass

    with concurrent.futures.ThreadPoolExecutor(len(workers), "amsjax-worker") as threads:
        try:
            running = {threads.submit(keep_advancing, worker) for worker in workers}
            while running:
                ended, running = concurrent.futures.wait(running, _POLL_SECONDS, "FIRST_EXCEPTION")
                for future in ended:
                    future.result()
                look_in()
        finally:
            stop.set()
