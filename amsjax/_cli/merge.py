"""`amsjax merge`: join the saved results of separate jobs."""

import argparse
from typing import Any

import amsjax
from amsjax._cli import common, report


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "merge",
        help="join saved results",
        description="Join results of the same problem and settings, made with different seeds.",
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="from --output or --checkpoint")
    common.add_output_flags(parser)
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, others: list[str]) -> None:
    common.refuse_others("merge", others)
    common.check_output(arguments)
    estimate = amsjax.merge(arguments.files)
    report.deliver(arguments, estimate, report.report_of(estimate))
