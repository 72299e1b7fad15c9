"""`amsjax count`: estimate the number of models of a formula in a DIMACS file."""

import argparse
from typing import Any

from amsjax import count_models
from amsjax._cli import common, report
from amsjax._particles.setup import DEFAULT_RUNS
from amsjax._problems.dimacs import read_dimacs

_FLAGS = {
    "particles": ("n_particles", "in each run"),
    "runs": ("n_runs", "independent runs"),
    "moves": ("n_moves", "Gibbs sweeps for each draw"),
}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "count",
        help="estimate the number of models of a CNF formula",
        description="Estimate how many truth assignments satisfy a formula.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="in DIMACS CNF format, perhaps compressed")
    defaults = common.settings_of(count_models)
    for flag, (setting, meaning) in _FLAGS.items():
        parser.add_argument(
            f"--{flag}",
            type=common.count,
            default=defaults[setting],
            help=f"{meaning} (default {defaults[setting] or DEFAULT_RUNS:,})",
        )
    common.add_running_flags(parser)
    common.add_output_flags(parser)
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, others: list[str]) -> None:
    common.refuse_others("count", others)
    common.check_output(arguments)
    common.join_processes(arguments)
    formula = read_dimacs(arguments.file)
    settings = {setting: getattr(arguments, flag) for flag, (setting, _) in _FLAGS.items()}
    result = count_models(
        common.key(arguments), formula, **settings, **common.run_options(arguments)
    )
    text, fields = report.report_of(result.estimate)
    found = report.Report(text, fields | {"n_clauses": len(formula.clauses)})
    report.deliver(arguments, result.estimate, found)
