"""`amsjax run`: estimate the probability of a built-in model or of a problem in a file."""

import argparse
import contextlib
import sys
from typing import Any

import amsjax
from amsjax._cli import common, problems
from amsjax._paths.setup import DEFAULT_MAX_STEPS


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="estimate a probability",
        description="Estimate a probability by adaptive multilevel splitting.",
        epilog=f"models and their parameters:\n{problems.describe_models()}\n\n"
        "NAME in FILE.py:NAME is a problem, or a function that returns one.\n"
        "The parameters of such a function become flags too.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("problem", metavar="MODEL|FILE.py:NAME")
    count = common.count
    parser.add_argument("--replicas", type=count, default=100, help="in each run (default 100)")
    parser.add_argument("--k", type=count, default=1, help="fewest retired at a time (default 1)")
    parser.add_argument("--runs", type=count, default=1000, help="independent runs (default 1000)")
    parser.add_argument(
        "--max-steps", type=count, default=DEFAULT_MAX_STEPS, help="cap on one path (default 1e7)"
    )
    common.add_running_flags(parser)
    common.add_output_flags(parser)
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, parameters: list[str]) -> None:
    common.check_output(arguments)
    common.join_processes(arguments)
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's file prints is not the result
        estimate = amsjax.ams(
            common.key(arguments),
            problems.build(arguments.problem, parameters),
            n_replicas=arguments.replicas,
            k=arguments.k,
            n_runs=arguments.runs,
            max_steps=arguments.max_steps,
            **common.run_options(arguments),
        )
    common.deliver(arguments, estimate, str(estimate), common.as_json(estimate))
