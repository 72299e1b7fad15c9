"""The other processes of a job, reached through the key-value store of `jax.distributed`.

Runs are independent, so processes need no collective operations: only a word now and then.
"""

import io
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
from jax._src import distributed  # the store has no public name

from amsjax._estimates import storage
from amsjax._estimates.storage import Contents

_PATIENCE_MILLISECONDS = 1000  # then look for Ctrl-C, and ask again
_PIECE_BYTES = 2**21  # one value holds at most 2 GB, and Ctrl-C is heard only between two
_PARTING_SECONDS = 2.0
_jobs = itertools.count()


def is_posted(name: str) -> bool:
    """Whether the store has this entry. False if the process has joined no others."""
    if (store := distributed.global_state.client) is None:
        return False
    try:
        store.key_value_try_get_bytes(name)
    except jax.errors.JaxRuntimeError as error:
        if "NOT_FOUND" not in str(error):
            raise
        return False
    return True


class Peers:
    """Every process must make the same jobs, and the same exchanges, in the same order.

    A message is stored once, however many read it, and the last reader deletes it.
    """

    def __init__(self, alone: bool) -> None:
        self.size = 1 if alone else jax.process_count()
        self.rank = jax.process_index() if self.size > 1 else 0
        self._folder = f"amsjax/{next(_jobs)}" if self.size > 1 else ""
        self._exchanges = 0

    def exchange(self, message: Contents) -> list[Contents]:
        """Send a message, and return those of all processes in the order of their ranks."""
        self._exchanges += 1
        if self.size > 1:
            self._send(self.rank, message)
        return [
            message if rank == self.rank else self._receive(rank, n_readers=self.size - 1)
            for rank in range(self.size)
        ]

    def gather(self, message: Contents) -> list[Contents]:
        """Like `exchange`, but only the first process gets the messages."""
        self._exchanges += 1
        if self.rank == 0:
            return [message, *map(self._receive, range(1, self.size))]
        self._send(self.rank, message)
        return []

    def scatter(self, message_for: Callable[[int], Contents]) -> Contents:
        """The first process makes a message for each rank, and every process returns its own."""
        self._exchanges += 1
        if self.rank != 0:
            return self._receive(self.rank)
        for rank in range(1, self.size):
            self._send(rank, message_for(rank))
        return message_for(0)

    def summon(self) -> None:
        """Ask the others to come to the job's last exchange now."""
        if self.size > 1:
            self._store.key_value_set(f"{self._folder}/summons", "now", allow_overwrite=True)

    def is_summoned(self) -> bool:
        return self.size > 1 and is_posted(f"{self._folder}/summons")

    def part(self) -> None:
        """Before all processes end. The first hosts the store, whose loss aborts the others."""
        if len(self.gather(({}, {}))) > 1:
            time.sleep(_PARTING_SECONDS)

    @property
    def _store(self) -> Any:
        return distributed.global_state.client

    def _name(self, box: int) -> str:
        return f"{self._folder}/{self._exchanges}/{box}"

    def _send(self, box: int, message: Contents) -> None:
        name, buffer = self._name(box), io.BytesIO()
        storage.encode(buffer, *message)
        n_pieces = math.ceil(buffer.tell() / _PIECE_BYTES)
        buffer.seek(0)
        for piece in range(n_pieces):
            self._store.key_value_set_bytes(f"{name}/{piece}", buffer.read(_PIECE_BYTES))
        self._store.key_value_set(f"{name}/pieces", str(n_pieces))

    def _receive(self, box: int, n_readers: int = 1) -> Contents:
        name, buffer = self._name(box), io.BytesIO()
        # Only the count is read against a deadline, which a slow transfer would never meet.
        for piece in range(int(self._wait_for(f"{name}/pieces"))):
            buffer.write(self._store.key_value_try_get_bytes(f"{name}/{piece}"))
        if n_readers == 1 or self._store.key_value_increment(f"{name}/readers", 1) == n_readers:
            self._store.key_value_delete(name)  # and all below it
        buffer.seek(0)
        return storage.decode(buffer, "A message from another process")

    def _wait_for(self, name: str) -> str:
        """If the sender has died, JAX's heartbeat ends this process too."""
        while True:
            try:
                return self._store.blocking_key_value_get(name, _PATIENCE_MILLISECONDS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
