"""Columns of a table as one array of words, so that a GPU writes a row in one kernel."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def can_pack(columns: Any) -> bool:
    return all(c.ndim == 1 and c.dtype.itemsize == 4 for c in jax.tree.leaves(columns))


def packed(columns: Any) -> Array:
    """[row, column]."""
    words = [lax.bitcast_convert_type(c, np.uint32) for c in jax.tree.leaves(columns)]
    return jnp.stack(words, axis=1)


def unpacked(rows: Array, like: T) -> T:
    leaves, tree = jax.tree.flatten(like)
    columns = [lax.bitcast_convert_type(rows[:, i], c.dtype) for i, c in enumerate(leaves)]
    return jax.tree.unflatten(tree, columns)
