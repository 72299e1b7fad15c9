"""Frozen dataclasses as pytrees whose numbers are leaves and whose functions are not."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

C = TypeVar("C", bound=type)

COUNT = {"count": True}  # the metadata of a field that is no leaf while it holds an int


def _is_static(value: Any) -> bool:
    # A callable pytree, such as jax.tree_util.Partial, has numbers of its own to expose.
    return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))


def numbers_as_leaves(cls: C) -> C:
    """Register a dataclass. Rebuilding skips its checks, as JAX passes placeholders for leaves."""
    names = [field.name for field in dataclasses.fields(cls)]
    counts = {field.name for field in dataclasses.fields(cls) if field.metadata == COUNT}

    def flatten(instance: Any) -> tuple[list[Any], Any]:
        values = {name: getattr(instance, name) for name in names}
        static = {name: value for name, value in values.items() if _is_static(value)}
        static |= {name: values[name] for name in sorted(counts) if type(values[name]) is int}
        children = [
            (jax.tree_util.GetAttrKey(name), value)
            for name, value in values.items()
            if name not in static
        ]
        return children, tuple(static.items())

    def unflatten(static: Any, children: Any) -> Any:
        instance: Any = object.__new__(cls)
        vars(instance).update(static)
        vars(instance).update(
            zip([n for n in names if n not in dict(static)], children, strict=True)
        )
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def described(tree: Any, describe: Callable[[Any], str]) -> str:
    """For a message: the tree with a few words in place of each leaf."""
    try:
        return str(jax.tree.map(describe, tree)).replace("'", "")
    except Exception:  # a user's class may need real arrays to be built or printed
        named = jax.tree.leaves_with_path(tree)
        return ", ".join(f"{jax.tree_util.keystr(path)} = {describe(x)}" for path, x in named)


def array_in_brief(array: Any) -> str:
    return " ".join(np.array2string(np.asarray(array), threshold=12, separator=", ").split())


def set_checked(instance: Any, check: Any, *names: str) -> None:
    """In `__post_init__`: replace each named field by `check(name, value)`."""
    for name in names:
        object.__setattr__(instance, name, check(name, getattr(instance, name)))
