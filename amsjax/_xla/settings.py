"""JAX's settings: those that change what a program means, and those that only refuse programs."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

_CHANGE_THE_MEANING = (
    "jax_enable_x64",
    "jax_explicit_x64_dtypes",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)
# The engine mixes types and ranks, holds infinities, and computes NaN on lanes that it discards.
_PERMISSIVE = {
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "transfer_guard": "allow",
    "check_tracer_leaks": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "debug_nans": False,
    "disable_jit": False,
}


def meaning() -> Hashable:
    """The settings on which a cache of programs must be keyed."""
    values = jax.config.values
    return tuple(values.get(name) for name in _CHANGE_THE_MEANING)


def has_usual_threefry(equation: Any) -> bool:
    """Each equation keeps the layout of random bits that was in force when it was traced."""
    with equation.ctx.manager:
        return bool(jax.threefry_partitionable.value)


@contextlib.contextmanager
def permissive() -> Iterator[None]:
    """On this thread, lift JAX's optional checks. A program that passes them keeps its value."""
    with contextlib.ExitStack() as stack:
        for name, value in _PERMISSIVE.items():
            if hasattr(jax, name):
                stack.enter_context(getattr(jax, name)(value))
        yield


def make_permissive(package: dict[str, Any]) -> None:
    """Have each public function in the namespace of a package run under `permissive`."""
    for name in package["__all__"]:
        if inspect.isfunction(package[name]):
            package[name] = _permissively(package[name])
            package[name].__module__ = package["__name__"]  # where pickle will look for it


def _permissively(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with permissive():
            return function(*args, **kwargs)

    return wrapped
