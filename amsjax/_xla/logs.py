"""Keeping XLA quiet while it loads a compiled program."""

import contextlib
import os
from collections.abc import Iterator

import jax
from jax._src import lib

_ONLY_FATAL = 3


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """XLA:CPU takes LLVM's tuning hints for missing features, and logs kilobytes (jax#38445)."""
    set_level = getattr(getattr(lib, "utils", None), "absl_set_min_log_level", None)
    usual = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")
    is_chosen = jax.config.values["jax_logging_level"] not in (None, "NOTSET")
    if set_level is None or is_chosen or usual not in ("1", "2"):
        yield
        return
    set_level(_ONLY_FATAL)
    try:
        yield
    finally:
        set_level(int(usual))
