"""The other processes of a job, reached through the key-value store of `jax.distributed`.

Runs are independent, so processes need no collective operations: only a word now and then.
"""

import io
import itertools
from typing import Any

import jax
from jax._src import distributed  # the store has no public name

from amsjax._estimates import storage
from amsjax._estimates.storage import Contents

_PATIENCE_MILLISECONDS = 1000  # then look for Ctrl-C, and ask again
_jobs = itertools.count()


class Peers:
    """Every process must make the same jobs, and the same exchanges, in the same order."""

    def __init__(self, alone: bool) -> None:
        self.size = 1 if alone else jax.process_count()
        self.rank = jax.process_index() if self.size > 1 else 0
        self._folder = f"amsjax/{next(_jobs)}" if self.size > 1 else ""
        self._exchanges = 0

    def exchange(self, message: Contents, only_to_first: bool = False) -> list[Contents]:
        """Send a message, and return those of all processes in the order of their ranks."""
        self._exchanges += 1
        readers = range(1 if only_to_first else self.size)
        if others := [reader for reader in readers if reader != self.rank]:
            buffer = io.BytesIO()
            storage.encode(buffer, *message)
            for reader in others:
                self._store.key_value_set_bytes(self._name(self.rank, reader), buffer.getvalue())
        if self.rank not in readers:
            return []
        return [message if rank == self.rank else self._receive(rank) for rank in range(self.size)]

    @property
    def _store(self) -> Any:
        return distributed.global_state.client

    def _name(self, sender: int, reader: int) -> str:
        return f"{self._folder}/{self._exchanges}/{sender}-{reader}"

    def _receive(self, sender: int) -> Contents:
        """If the sender has died, JAX's heartbeat ends this process too."""
        name = self._name(sender, self.rank)
        while True:
            try:
                data = self._store.blocking_key_value_get_bytes(name, _PATIENCE_MILLISECONDS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            else:
                self._store.key_value_delete(name)
                return storage.decode(io.BytesIO(data), f"A message from process {sender}")
