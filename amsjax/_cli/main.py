"""The entry point: it picks the subcommand and turns every error into a line and an exit code."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import amsjax
from amsjax._cli import cache, count, merge, run, selftest, show

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def execute(arguments: Sequence[str], owns_process: bool = False) -> int:
    """Run one command and return its exit code. Only a process of its own gets other settings."""
    parser = _Parser(prog="amsjax", description=amsjax.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"amsjax {amsjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (run, count, show, merge, selftest):
        command.register(commands)
    try:
        known, others = parser.parse_known_args(arguments)
        if owns_process and known.command in ("run", "count"):
            cache.enable()
        known.handle(known, others)
    except KeyboardInterrupt:
        print("amsjax: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("AMSJAX_TRACEBACK"):
            raise
        print(f"amsjax: error: {_one_line(error)}", file=sys.stderr)
        return _BAD_USAGE if isinstance(error, ValueError | TypeError) else _FAILED
    return 0


def _one_line(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [""]
    lines[0] = " ".join([lines[0], *getattr(error, "__notes__", [])[:1]]).splitlines()[0]
    if isinstance(error, amsjax.AmsError | OSError | ImportError) or type(error) in (
        ValueError,
        TypeError,
    ):
        return lines[0]
    return f"{type(error).__name__}: {lines[0]} (set AMSJAX_TRACEBACK=1 to see where)"


def main() -> NoReturn:
    gc.freeze()  # or tracing has the collector walk all that was imported, again and again
    code = execute(sys.argv[1:], owns_process=True)
    try:
        sys.stdout.flush()
    except OSError:  # already dealt with; Python would meet it again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if code == _INTERRUPTED:  # a compilation cannot be cancelled, and a normal exit would wait
        os._exit(code)
    sys.exit(code)
