"""The progress bar."""

import sys
from typing import Any

import tqdm


class _Bar(tqdm.tqdm):
    monitor_interval = 0  # or tqdm leaves a thread behind


def progress_bar(wanted: bool | None, **settings: Any) -> tqdm.tqdm:
    """A bar on stderr: by default on a terminal or in a notebook only."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _Bar(disable=not wanted, leave=False, miniters=0, smoothing=0, **settings)
