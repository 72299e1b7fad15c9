"""`amsjax show`: print and plot a saved result, or what a job has done so far."""

import argparse
import json
import os
from typing import Any

import amsjax
from amsjax._cli import common, page, report
from amsjax._estimates import storage
from amsjax._estimates.estimate import finished_runs


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "show",
        help="print and plot a saved result or a checkpoint",
        description="Print a result. A running job's checkpoint is only read, so the job goes on.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="from --output or --checkpoint")
    common.add_output_flags(parser)
    page.add_flag(parser)
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, others: list[str]) -> None:
    common.refuse_others("show", others)
    common.check_output(arguments)
    page.check(arguments.plot)
    file = arguments.file
    if not os.path.exists(file):
        raise ValueError(
            f"there is no file {file}. A job writes its checkpoint after any exits and training."
        )
    contents = storage.read(file)
    if (done := contents[1].get("done")) is not None and not done[:1].any():
        if arguments.plot or arguments.output:
            raise amsjax.AmsError(f"The first run in {file} has not ended. Try again later.")
        fields = {"method": contents[0]["method"], "n_runs": 0}
        print(json.dumps(fields) if arguments.json else "checkpoint    its first run has not ended")
        return
    estimate = finished_runs(file, contents)
    if estimate.method == "exits":
        raise ValueError(f"{file} holds the exits of a job. Show the job's own checkpoint.")
    found = report.report_of(estimate)
    if done is not None:
        note = (
            f"checkpoint    {done.sum():,} runs have ended; these are the first {estimate.n_runs:,}"
        )
        found = found._replace(text=f"{found.text}\n{note}")
    report.deliver(arguments, estimate, found)
    if arguments.plot is not None:
        page.write(arguments.plot, file, estimate, found.text)
