"""The results of each independent run."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

Columns = dict[str, Any]

# Every method reports these.
COMMON_COLUMNS = ("log_probability", "iterations", "resampled", "steps", "status")


@jax.tree_util.register_pytree_node_class
class Runs:
    """Arrays with one entry for each run, in run order, as attributes or by `runs[name]`.

    Attributes:
        log_probability: The run's own estimate; `-inf` if that is zero.
        iterations: How many levels it passed.
        resampled: How many replicas it replaced.
        steps: How many steps it simulated or scores it evaluated, replays apart.
        status: 0, or under `jax.jit` the `Status` of a failure.

    A method may add its own, such as `extinct`; `runs.keys()` lists them all.
    """

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._columns = dict(columns)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(f"These runs have no {name!r}.")
        return self._columns[name]

    def __getitem__(self, name: str) -> Any:
        return self._columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return int(self.log_probability.shape[-1])

    def __iter__(self) -> Iterator[str]:
        raise TypeError("Iterate over a column, such as runs.log_probability, or over runs.keys().")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(str.isidentifier, self._columns)]

    def __repr__(self) -> str:
        return f"Runs({', '.join(self._columns)})"

    def keys(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self._columns.values()), tuple(self._columns)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], columns: Any) -> "Runs":
        return cls(dict(zip(names, columns, strict=True)))
