"""Workers on threads: where they sit, and running them for a while."""

import concurrent.futures
import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

from amsjax._driver import compiled, machine
from amsjax._driver.options import Options
from amsjax._driver.scheme import Scheme
from amsjax._driver.worker import Worker
from amsjax._xla.settings import permissive

_POLL_SECONDS = 0.05
_COPIES_OF_A_POOL = 3  # with XLA's temporaries


def seats(scheme: Scheme, n_runs: int, options: Options) -> list[Any]:
    """The device of each worker: as many as the hardware, the runs and the memory allow."""
    devices = options.devices or jax.local_devices()
    pool_bytes = _COPIES_OF_A_POOL * compiled.sizes(scheme).pool_bytes
    if devices[0].platform == "cpu":
        memory = machine.memory_bytes() / 2
        wanted = min(
            options.threads or max(machine.core_count(), len(devices)), memory / pool_bytes
        )
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", math.inf)
        wanted = len(devices)
    machine.require_memory(
        "The runs in progress", pool_bytes, memory, "Lower n_replicas, n_particles or lanes."
    )
    if scheme.tuning.calls_host:  # outside code is seldom safe to call from two threads
        wanted = min(wanted, options.threads or 1)
    count = min(int(wanted), math.ceil(n_runs / scheme.slots))
    return list(itertools.islice(itertools.cycle(devices), count))


def work(workers: Sequence[Worker], until: float, goes_on: Callable[[], bool]) -> None:
    """Run each worker on a thread until the time `until`, none has work, or `goes_on` says no."""
    stop = threading.Event()
    x64 = jax.enable_x64.value

    def keep_advancing(worker: Worker) -> None:
        with jax.enable_x64(x64), permissive():  # settings belong to the caller's thread
            while not stop.is_set() and worker.advance():
                if time.perf_counter() >= until:
                    return

    with concurrent.futures.ThreadPoolExecutor(len(workers), "amsjax-worker") as threads:
        try:
            futures = [threads.submit(keep_advancing, worker) for worker in workers]
            while True:
                ended, running = concurrent.futures.wait(futures, _POLL_SECONDS)
                if not running or any(future.exception() for future in ended) or not goes_on():
                    break
        finally:
            stop.set()
    for future in futures:
        future.result()
