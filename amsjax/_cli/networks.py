"""`amsjax run model.xml --until CONDITION`: a probability by a horizon, or else a mean time."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import amsjax
from amsjax._cli.report import TIME
from amsjax._rates.basin import survey
from amsjax._sbml.conditions import Z_MAX, Condition, condition

USAGE = """For an SBML file:
  --until CONDITION   the event, in amounts: "X >= 150", "A + B < 10 && C > 0"
  --horizon TIME      give the probability of the event by then, and not its mean time
  --set NAME=VALUE    replace a parameter; may be repeated
  --basin CONDITION   for a mean time, where the network lingers (default: found by a trial)"""

_BELOW_ANY_LEVEL = -1e38


class Question(NamedTuple):
    problem: amsjax.Transition
    method: str
    keywords: dict[str, Any]
    notes: tuple[str, ...] = ()


def is_network(name: str) -> bool:
    path = Path(name)
    return path.suffix.lower() in (".xml", ".sbml") or (path.suffix != ".py" and _is_xml(path))


def _is_xml(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"<sbml" in file.read(4096).replace(b"\0", b"")


def question(path: str, words: list[str], key: Any, method: str | None) -> Question:
    """The problem that the flags in `words` ask for, with a method that suits it."""
    flags = _parse(words)
    network = amsjax.read_sbml(path, dict(map(_setting, flags.set)))
    goal = condition(network, "--until", flags.until)
    dynamics = network.dynamics
    if goal.times:
        stops = [*goal.times, *(() if dynamics.stops is None else dynamics.stops)]
        dynamics = dataclasses.replace(dynamics, stops=stops)
    problem = amsjax.Transition(
        dynamics, network.start, goal.level, None, goal.holds, Z_MAX, horizon=flags.horizon
    )
    if method == "return-times":
        raise ValueError(
            "--method return-times needs a stationary start. Write it in a Python file."
        )
    if flags.horizon is not None:
        if flags.basin is not None:
            raise ValueError("--basin is for a mean time. Give it or --horizon, not both.")
        return Question(problem, method or "ams", {})
    if method not in (None, "ams", "transition-time"):
        raise ValueError(f"--method {method} gives no mean time. Give --horizon, or drop it.")
    if flags.basin is None:
        return _mean_time(problem, goal, key, may_be_plain=method != "transition-time")
    problem = dataclasses.replace(problem, in_a=condition(network, "--basin", flags.basin).holds)
    return Question(problem, "transition-time", {})


def _mean_time(
    problem: amsjax.Transition, goal: Condition, key: Any, may_be_plain: bool
) -> Question:
    """By plain simulation if that soon gets there, and otherwise by cycles out of a basin."""
    seen = survey(key, problem)
    if seen.is_quick and not may_be_plain:
        raise ValueError(
            "the event comes so soon that plain simulation gives its mean time. Drop --method."
        )
    if seen.is_quick:
        # With z_max below every level, AMS stops before it splits.
        direct = dataclasses.replace(seen.problem, z_max=_BELOW_ANY_LEVEL)
        return Question(direct, "ams", {"observables": {TIME: amsjax.Observable.duration()}})
    if getattr(problem.dynamics, "stops", None) is not None:
        raise ValueError(
            "the event is rare and the model or the condition depends on time, so there is no "
            "steady rate to give a mean time. Give --horizon."
        )
    if seen.usual_level is None:
        raise ValueError(
            "a trial found no basin that the network keeps coming back to, as it drifts or the "
            "condition's amounts hardly move. Give --horizon, or name the basin with --basin."
        )
    usual = seen.usual_level
    problem = dataclasses.replace(problem, in_a=lambda x: goal.level(x) <= usual)
    notes = (
        f"{seen.early_share:.0%} of trial paths met the condition before they had settled, so the "
        "mean time from the file's start may be shorter than this one, which is from the basin.",
    )
    return Question(problem, "transition-time", {}, notes if seen.early_share else ())


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--until")
    parser.add_argument("--horizon", type=float)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--basin")
    try:
        flags, others = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise ValueError(f"{error}.") from None
    if others:
        raise ValueError(
            f"unexpected argument {others[0]!r}: an SBML file takes --until, --horizon, --basin "
            "and --set NAME=VALUE. Put a condition in quotes."
        )
    if flags.until is None:
        raise ValueError('say which event you mean, as in --until "X >= 150".')
    return flags


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--set takes NAME=NUMBER, not {text!r}.") from None
