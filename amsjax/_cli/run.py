"""`amsjax run`: the probability of a built-in model, or of a problem or a network in a file."""

import argparse
import contextlib
import sys
from typing import Any

import amsjax
from amsjax._cli import common, methods, networks, page, problems, report
from amsjax._cli.methods import METHODS
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, DEFAULT_RUNS
from amsjax._particles.setup import DEFAULT_RUNS as DEFAULT_STATIC_RUNS

# A flag that is not given leaves the method its own default.
_FLAGS: dict[str, tuple[str, Any, str]] = {
    "--runs": ("n_runs", common.count, "independent runs"),
    "--replicas": ("n_replicas", common.count, "in each run"),
    "--k": ("k", common.count, "fewest retired at a time"),
    "--max-steps": ("max_steps", common.count, "cap on one path"),
    "--particles": ("n_particles", common.count, "in each run"),
    "--moves": ("n_moves", common.count, "Markov moves for each draw"),
    "--p0": ("p0", float, "fraction kept at each level"),
}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="estimate a probability, a mean time or a quantile",
        description="Estimate a small probability, a mean time or a quantile.",
        epilog=f"flags of some methods:\n{methods.describe_own_flags()}\n\n"
        f"models and their parameters:\n{problems.describe_models()}\n\n"
        "NAME in FILE.py:NAME is a problem, or a function that returns one.\n"
        f"The parameters of such a function become flags too.\n\n{networks.USAGE}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("problem", metavar="MODEL|FILE.py:NAME|FILE.xml")
    parser.add_argument(
        "--method",
        choices=METHODS,
        metavar="NAME",
        help=f"one of {', '.join(METHODS)}; "
        "by default ams for a Transition and last-particle for an Exceedance",
    )
    for flag, (setting, kind, meaning) in _FLAGS.items():
        parser.add_argument(flag, type=kind, help=f"{meaning} ({_defaults(setting)})")
    common.add_running_flags(parser)
    common.add_output_flags(parser)
    page.add_flag(parser)
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, words: list[str]) -> None:
    common.check_output(arguments)
    page.check(arguments.plot)
    common.join_processes(arguments)
    key, title = common.key(arguments), " ".join([arguments.problem, *words])
    settings, taken, parameters = methods.own_flags(arguments.method, words)
    taken |= {name: bool(value) for name, value in vars(arguments).items()}
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's file prints is not the result
        if networks.is_network(arguments.problem):
            asked = networks.question(arguments.problem, parameters, key, arguments.method)
        else:
            problem = problems.build(arguments.problem, parameters, taken)
            asked = networks.Question(problem, _method_for(problem, arguments.method), {})
        settings |= (
            asked.keywords | _settings(arguments, asked.method) | common.run_options(arguments)
        )
        estimate = methods.call(asked.method, key, asked.problem, settings)
    found = report.report_of(estimate).warned(asked.notes)
    report.deliver(arguments, estimate, found)
    if arguments.plot is not None and common.speaks_for_the_job():
        job = page.Job(key, asked.problem, arguments.max_steps or DEFAULT_MAX_STEPS)
        page.write(arguments.plot, title, estimate, found.text, job)


def _method_for(problem: Any, chosen: str | None) -> str:
    if not isinstance(problem, amsjax.Transition | amsjax.Exceedance):
        raise TypeError(
            f"the problem must be a Transition or an Exceedance, not {type(problem).__name__}."
        )
    return chosen or ("last-particle" if isinstance(problem, amsjax.Exceedance) else "ams")


def _settings(arguments: argparse.Namespace, method: str) -> dict[str, Any]:
    settings = {}
    for flag, (setting, _, _) in _FLAGS.items():
        if (value := getattr(arguments, flag[2:].replace("-", "_"))) is None:
            continue
        if setting not in common.settings_of(METHODS[method]):
            raise ValueError(f"{flag} does not apply to {method}. See `amsjax run --help`.")
        settings[setting] = value
    return settings


def _defaults(setting: str) -> str:
    if setting == "n_runs":
        return f"{DEFAULT_RUNS:,}, or {DEFAULT_STATIC_RUNS} for an Exceedance"
    return ", ".join(
        f"{name}: {common.settings_of(METHODS[name])[setting]:,}"
        for name in ("ams", "last-particle", "subset-simulation")
        if setting in common.settings_of(METHODS[name])
    )
