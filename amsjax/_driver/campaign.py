"""The host loop. Workers run freely for a spell; then processes share their news and save it."""

import contextlib
import dataclasses
import itertools
import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from amsjax._driver import checkpoint, threads
from amsjax._driver.claim import claimed
from amsjax._driver.job import Job
from amsjax._driver.ledger import NO_RUNS, Ledger, runs_in
from amsjax._driver.options import Options
from amsjax._driver.peers import Peers
from amsjax._driver.progress import progress_bar
from amsjax._driver.scheme import Scheme
from amsjax._driver.stopping import Accuracy, deferring_sigterm, jax_caught_sigterm
from amsjax._driver.worker import Worker
from amsjax._errors import AmsError
from amsjax._estimates.estimate import Cost, Estimate
from amsjax._estimates.storage import Contents

# A spell is a tenth of the time so far, within these bounds, and outlasts the pause by far.
_SHORTEST_SPELL, _LONGEST_SPELL, _SPELL_PER_PAUSE = 1.0, 60.0, 20
_LISTEN_SECONDS = 0.5  # between two questions to the coordination service


class Campaign:
    """One call of a method, in one process."""

    def __init__(self, job: Job, scheme: Scheme, options: Options, ledger: Ledger) -> None:
        self.job, self.scheme, self.options, self.ledger = job, scheme, options, ledger
        self.peers = Peers(alone=options.devices is not None)
        self.accuracy = Accuracy(options.rtol, job, ledger)
        self.workers: list[Worker] = []
        self.earlier = Cost()  # of the calls that wrote the checkpoint
        self.compile_seconds, self.began = 0.0, time.perf_counter()
        self.shared, self.shared_lane_steps = np.zeros(0, bool), 0
        self.confirm_claim: Callable[[], None] = lambda: None
        self.terminated = threading.Event()
        self.is_saved = False  # whether the checkpoint already has all that is known
        self.next_listen = self.save_seconds = 0.0

    def carry_out(self, redo: int | None) -> Estimate:
        """Make the runs. A saved result of the run `redo` is not used."""
        devices = threads.seats(self.scheme, self.ledger.goal, self.options)
        with contextlib.ExitStack() as stack:
            saved = self._agree_on_start(stack)
            if saved is not None:
                before = checkpoint.restore(self.ledger, saved, redo)
                origin = self.job._origin.joined_by(before._origin)
                self.earlier, self.job = before.cost, dataclasses.replace(self.job, _origin=origin)
                self.shared, self.shared_lane_steps = self.ledger.done(), self.ledger.lane_steps
                self.accuracy.look()
                self.is_saved = True
            if not self.ledger.is_complete:
                self._hire(devices, saved)
                del saved  # its pools may be large
                deferring = deferring_sigterm(bool(self.options.checkpoint))
                with deferring as self.terminated, stack.pop_all():  # let go before the signal
                    self._run_spells()
        n_runs = min(self.ledger.prefix, self.ledger.goal)
        if n_runs == 0:
            raise AmsError(
                f"The first run had not ended after max_seconds = {self.options.max_seconds:g}. "
                "Allow more time, or repeat the call with a checkpoint."
            )
        notes = self.accuracy.shortfall(n_runs)
        return self.job.estimate(self.ledger.first(n_runs), self._cost(), notes)

    def _agree_on_start(self, stack: contextlib.ExitStack) -> Contents | None:
        """The first process claims the checkpoint and passes on its finished runs.

        All must have the same job.
        """
        path, saved, refusal = self.options.checkpoint, None, None
        if path is not None and self.peers.rank == 0:
            try:
                self.confirm_claim = stack.enter_context(claimed(path))
                saved = checkpoint.read(path, self.job)
            except AmsError as error:
                refusal = str(error)
        job = repr((self.job, self.ledger.goal, self.options.rtol, path is None))
        header = {"job": job, "refusal": refusal, "saved": saved and saved[0]}
        messages = self.peers.exchange(
            (header, checkpoint.without_pools(saved)[1] if saved else {})
        )
        first, arrays = messages[0]
        if first["refusal"]:
            raise AmsError(first["refusal"])
        if any(other["job"] != job for other, _ in messages):
            raise AmsError(
                "The processes of this job made different calls. Give all the same key, problem "
                "and settings, or pass devices=jax.local_devices() for each to work alone."
            )
        return saved or (first["saved"] and (first["saved"], arrays))

    def _hire(self, devices: list[Any], saved: Contents | None) -> None:
        self.workers = [Worker(self.scheme, d, self.ledger, len(devices)) for d in devices]
        if saved is not None:
            loop = self.workers[0].loop
            share = self.peers.scatter(
                lambda rank: checkpoint.share_of_pools(saved, rank, self.peers.size)
            )
            self.ledger.parked = checkpoint.saved_pools(share, loop.digest, loop.pool_tree)
        self.compile_seconds = time.perf_counter() - self.began
        self.began = time.perf_counter()

    def _run_spells(self) -> None:
        ledger, options = self.ledger, self.options
        deadline = self.began + (options.max_seconds or math.inf)
        pauses = options.checkpoint is not None or self.peers.size > 1
        total = None if options.stops_early else ledger.goal
        shown = options.progress if self.peers.rank == 0 else False
        trouble: BaseException | None = None

        def goes_on() -> bool:
            bar.set_postfix_str(self.workers[0].standing, refresh=False)
            bar.update(ledger.n_done - bar.n)
            self.accuracy.look()
            return not ledger.is_complete and not self._is_called_off()

        with progress_bar(shown, total=total, initial=ledger.n_done, unit="run") as bar:
            self.workers[0].is_watched = not bar.disable
            for spells_done in itertools.count():
                paused = time.perf_counter()
                if jax_caught_sigterm():
                    self.terminated.set()
                if not self._confer(trouble, out_of_time=spells_done > 0 and paused >= deadline):
                    return
                now = time.perf_counter()
                spell = np.clip((now - self.began) / 10, _SHORTEST_SPELL, _LONGEST_SPELL)
                # Among several processes a pause includes waiting, and their spells must be alike.
                pause = now - paused if self.peers.size == 1 else self.save_seconds
                spell = max(spell, _SPELL_PER_PAUSE * pause)
                until = min(now + spell if pauses else math.inf, deadline)
                self.is_saved = False
                try:
                    threads.work(self.workers, until, goes_on)
                except (Exception, KeyboardInterrupt) as error:
                    trouble = error

    def _is_called_off(self) -> bool:
        """Whether SIGTERM has come, or another process waits to say that it must stop."""
        if self.terminated.is_set():
            return True
        if (now := time.perf_counter()) < self.next_listen:
            return False
        self.next_listen = now + _LISTEN_SECONDS
        return jax_caught_sigterm() or self.peers.is_summoned()

    def _confer(self, trouble: BaseException | None, out_of_time: bool) -> bool:
        """Share results, save them and deal out the runs left. Returns whether to go on."""
        ledger, terminated = self.ledger, self.terminated.is_set()
        if trouble is not None or terminated:
            self.peers.summon()
        under_way = [w.pause() for w in self.workers] + list(map(runs_in, ledger.parked))
        header = {
            "trouble": trouble and f"{type(trouble).__name__}: {trouble}",
            "terminated": terminated,
            "out_of_time": out_of_time,
            "doubts": [] if trouble else [d for worker in self.workers for d in worker.doubts()],
            "lane_steps": ledger.lane_steps - self.shared_lane_steps,
        }
        arrays = {"under_way": np.concatenate([NO_RUNS, *under_way]), **self._news()}
        messages = self.peers.exchange((header, arrays))
        for rank, (said, sent) in enumerate(messages):
            if rank != self.peers.rank:
                columns = {n.removeprefix("runs/"): a for n, a in sent.items() if "/" in n}
                ledger.enter(sent["finished"], columns, said["lane_steps"])
        self.shared, self.shared_lane_steps = ledger.done(), ledger.lane_steps
        self.accuracy.look()
        doubted = self.job._origin.doubted(*(d for said, _ in messages for d in said["doubts"]))
        self.job = dataclasses.replace(self.job, _origin=doubted)
        self._save()

        if any(said["terminated"] for said, _ in messages):
            self.terminated.set()  # a survivor would wait minutes for the others at its exit
            self.peers.part()
            raise trouble or SystemExit(128 + signal.SIGTERM)
        if trouble is not None:
            raise trouble
        for rank, (said, _) in enumerate(messages):
            if said["trouble"]:
                raise AmsError(f"Process {rank} stopped with {said['trouble']}")
        everywhere = np.concatenate([sent["under_way"] for _, sent in messages])
        ledger.deal(everywhere, self.peers.rank, self.peers.size)
        return not ledger.is_complete and not any(said["out_of_time"] for said, _ in messages)

    def _news(self) -> dict[str, np.ndarray]:
        """The results that the other processes have not seen."""
        if self.peers.size == 1:
            return {}
        fresh = self.ledger.done()
        fresh[: len(self.shared)] &= ~self.shared
        columns = self.ledger.first(len(fresh))
        return {"finished": np.flatnonzero(fresh)} | {
            f"runs/{n}": c[fresh] for n, c in columns.items()
        }

    def _save(self) -> None:
        if (path := self.options.checkpoint) is None or self.is_saved:
            return
        began = time.perf_counter()
        pools = [pool for worker in self.workers for pool in worker.snapshot()] + self.ledger.parked
        mine = checkpoint.pool_arrays(pools, self.peers.rank)
        program = self.workers[0].loop.digest
        messages = self.peers.gather(({"program": program}, mine))
        failure = None
        if self.peers.rank == 0:
            usable = [arrays for said, arrays in messages if said["program"] == program]
            everyones = {name: array for arrays in usable for name, array in arrays.items()}
            try:
                self.confirm_claim()
                checkpoint.write(path, self.job, self.ledger, self._cost(), program, everyones)
            except AmsError as error:
                failure = str(error)
        outcome: dict[str, Any] = {"failure": failure, "seconds": time.perf_counter() - began}
        outcome, _ = self.peers.scatter(lambda _: (outcome, {}))
        if outcome["failure"]:
            raise AmsError(outcome["failure"])
        self.save_seconds = outcome["seconds"]

    def _cost(self) -> Cost:
        return dataclasses.replace(
            self.earlier,
            seconds=self.earlier.seconds + time.perf_counter() - self.began,
            compile_seconds=self.earlier.compile_seconds + self.compile_seconds,
            lane_steps=self.ledger.lane_steps,
        )
