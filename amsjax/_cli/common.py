"""The flags that subcommands share."""

import argparse
import inspect
import os
from typing import Any

import jax
import numpy as np

import amsjax
from amsjax._estimates.storage import check_writable


def count(text: str) -> int:
    """A whole number, also as 1e6 or 1_000_000."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def settings_of(method: Any) -> dict[str, Any]:
    """The keyword-only parameters of a method, with their defaults."""
    parameters = inspect.signature(method).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def add_seed_and_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=count, default=0, help="of the random key (default 0)")
    parser.add_argument("--threads", type=count, help="CPU threads (default: all cores)")


def add_running_flags(parser: argparse.ArgumentParser) -> None:
    add_seed_and_threads(parser)
    parser.add_argument("--checkpoint", metavar="FILE", help="save progress there, and resume")
    parser.add_argument("--rtol", type=float, help="stop at this relative standard error")
    parser.add_argument("--max-seconds", type=float, help="stop after this long")
    parser.add_argument(
        "--distributed", action="store_true", help="share the runs among the tasks of a SLURM job"
    )


def join_processes(arguments: argparse.Namespace) -> None:
    """With --distributed. It must come before anything that starts a JAX backend."""
    if arguments.distributed:
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise ValueError("--distributed needs a SLURM job step: start the command with srun.")
        # The service would take SIGTERM for itself, and the job would go on to be killed.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(cluster_detection_method="slurm")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--output", metavar="FILE", help="save the runs, for amsjax.load")


def key(arguments: argparse.Namespace) -> jax.Array:
    """`jax.random.key(seed)`, which in 32-bit mode would drop the seed's upper half."""
    if not 0 <= arguments.seed < 2**64:
        raise ValueError(f"--seed must be from 0 to 2**64 - 1, not {arguments.seed}.")
    words: Any = np.array(divmod(arguments.seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def run_options(arguments: argparse.Namespace) -> amsjax.RunOptions:
    return {
        "threads": arguments.threads,
        "checkpoint": arguments.checkpoint,
        "rtol": arguments.rtol,
        "max_seconds": arguments.max_seconds,
    }


def check_output(arguments: argparse.Namespace) -> None:
    if arguments.output is not None:
        check_writable("--output", arguments.output)


def refuse_others(command: str, others: list[str]) -> None:
    if others:
        raise ValueError(f"unexpected argument {others[0]!r}. See `amsjax {command} --help`.")


def speaks_for_the_job() -> bool:
    """Of several processes, only the first prints and writes."""
    return jax.process_index() == 0
