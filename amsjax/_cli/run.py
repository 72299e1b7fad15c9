"""`amsjax run`: the probability of a built-in model, or of a problem or a network in a file."""

import argparse
import contextlib
import sys
from typing import Any

import amsjax
from amsjax._cli import common, networks, page, problems
from amsjax._lanes.setup import DEFAULT_MAX_STEPS, DEFAULT_RUNS
from amsjax._particles.setup import DEFAULT_RUNS as DEFAULT_STATIC_RUNS

_METHODS: dict[str, Any] = {
    "ams": amsjax.ams,
    "last-particle": amsjax.last_particle,
    "subset-simulation": amsjax.subset_simulation,
}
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
        help="estimate a probability",
        description="Estimate a probability by multilevel splitting.",
        epilog=f"models and their parameters:\n{problems.describe_models()}\n\n"
        "NAME in FILE.py:NAME is a problem, or a function that returns one.\n"
        f"The parameters of such a function become flags too.\n\n{networks.USAGE}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("problem", metavar="MODEL|FILE.py:NAME|FILE.xml")
    parser.add_argument(
        "--method",
        choices=_METHODS,
        help="by default ams for a Transition and last-particle for an Exceedance",
    )
    for flag, (setting, kind, meaning) in _FLAGS.items():
        parser.add_argument(flag, type=kind, help=f"{meaning} ({_defaults(setting)})")
    common.add_running_flags(parser)
    common.add_output_flags(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw a one-page summary (.png, .pdf, .svg)")
    parser.set_defaults(handle=handle)


def handle(arguments: argparse.Namespace, parameters: list[str]) -> None:
    common.check_output(arguments)
    if arguments.plot is not None:
        page.check(arguments.plot)
    common.join_processes(arguments)
    key = common.key(arguments)
    taken = {name: bool(value) for name, value in vars(arguments).items()}
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's file prints is not the result
        if networks.is_network(arguments.problem):
            problem, method, keywords, notes = networks.question(arguments.problem, parameters, key)
        else:
            problem = problems.build(arguments.problem, parameters, taken)
            method, keywords, notes = amsjax.ams, {}, ()
        name = arguments.method or _method_for(problem)
        if name != "ams":
            if keywords or method is not amsjax.ams:
                raise ValueError(f"--method {name} gives no mean time. Give --horizon, or drop it.")
            method = _METHODS[name]
        settings = keywords | _settings(arguments, name) | common.run_options(arguments)
        estimate = method(key, problem, **settings)
    common.deliver(arguments, estimate, *networks.describe(estimate, notes))
    if arguments.plot is not None and common.speaks_for_the_job():
        title, cap = " ".join([arguments.problem, *parameters]), arguments.max_steps
        page.write(arguments.plot, title, estimate, key, problem, cap or DEFAULT_MAX_STEPS)


def _method_for(problem: Any) -> str:
    if not isinstance(problem, amsjax.Transition | amsjax.Exceedance):
        raise TypeError(
            f"the problem must be a Transition or an Exceedance, not {type(problem).__name__}."
        )
    return "last-particle" if isinstance(problem, amsjax.Exceedance) else "ams"


def _settings(arguments: argparse.Namespace, method: str) -> dict[str, Any]:
    settings = {}
    for flag, (setting, _, _) in _FLAGS.items():
        if (value := getattr(arguments, flag[2:].replace("-", "_"))) is None:
            continue
        if setting not in common.settings_of(_METHODS[method]):
            raise ValueError(f"{flag} does not apply to {method}. See `amsjax run --help`.")
        settings[setting] = value
    return settings


def _defaults(setting: str) -> str:
    if setting == "n_runs":
        return f"ams: {DEFAULT_RUNS:,}, others: {DEFAULT_STATIC_RUNS}"
    return ", ".join(
        f"{name}: {common.settings_of(method)[setting]:,}"
        for name, method in _METHODS.items()
        if setting in common.settings_of(method)
    )
