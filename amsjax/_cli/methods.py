"""The methods of `amsjax run`, and the flags that only some of them have."""

import argparse
import time
from typing import Any

import amsjax
from amsjax._cli import common
from amsjax._estimates.estimate import Cost

METHODS: dict[str, Any] = {
    name.replace("_", "-"): getattr(amsjax, name)
    for name in (
        "ams",
        "guided",
        "transition_time",
        "return_times",
        "fixed_effort",
        "fixed_splitting",
        "monte_carlo",
        "last_particle",
        "subset_simulation",
        "quantile",
    )
}


def numbers(text: str) -> list[float]:
    return [float(entry) for entry in text.split(",")]


# These are flags only with a method that takes them, so a problem may have parameters of the same
# name. One that is not given leaves the method its own default.
_OWN_FLAGS: dict[str, tuple[str, Any, str]] = {
    "--guide FILE": ("guide", str, 'a saved guide, or "learn"'),
    "--paths N": ("n_paths", common.count, "that each guided run starts"),
    "--exits N": ("n_exits", common.count, "from A, sampled directly"),
    "--burn-in N": ("burn_in", common.count, "exits that each trajectory discards"),
    "--levels A,B,...": ("levels", numbers, "by default, chosen for you"),
    "--factors A,B,...": ("factors", numbers, "copies at each level, or one number"),
    "--samples N": ("n_samples", common.count, "by default a million"),
    "--probability P": ("probability", float, "of exceeding the quantile"),
}
_WITHOUT_OWN_FLAGS = "ams", "last-particle", "subset-simulation"


def describe_own_flags() -> str:
    return "\n".join(
        f"  {usage:20}{meaning} ({', '.join(m for m in METHODS if _has_flag(m, setting))})"
        for usage, (setting, _, meaning) in _OWN_FLAGS.items()
    )


def own_flags(
    method: str | None, words: list[str]
) -> tuple[dict[str, Any], dict[str, bool], list[str]]:
    """The method's settings among `words`, whether each of its flags was given, and the rest."""
    parser, settings = (
        argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False),
        {},
    )
    for usage, (setting, kind, _) in _OWN_FLAGS.items():
        if method is not None and _has_flag(method, setting):
            settings[parser.add_argument(usage.split()[0], type=kind).dest] = setting
    try:
        flags, others = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise ValueError(f"{error}.") from None
    given = {name: value for name, value in vars(flags).items() if value is not None}
    taken = {name: name in given for name in settings}
    return {settings[name]: value for name, value in given.items()}, taken, others


def call(method: str, key: Any, problem: Any, settings: dict[str, Any]) -> amsjax.Estimate:
    """Run a method, after whatever it needs and the flags have left open."""
    if settings.get("guide", "learn") != "learn":
        settings = settings | {"guide": amsjax.load_guide(settings["guide"], problem)}
    if method == "quantile":
        if "probability" not in settings:
            raise ValueError("--method quantile needs --probability, as in --probability 1e-6.")
        return amsjax.quantile(key, problem, **settings).estimate
    if not method.startswith("fixed-"):
        return METHODS[method](key, problem, **settings)
    began, design = time.perf_counter(), _design(method, key, problem, settings)
    pilot = Cost(time.perf_counter() - began)
    return METHODS[method](key, problem, **(settings | design))._after(pilot)


def _design(method: str, key: Any, problem: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The levels and the factors, by a pilot where they are not given."""
    levels, factors = settings.get("levels"), settings.get("factors")
    shared = {name: settings[name] for name in ("max_steps", "threads") if name in settings}
    if levels is None:
        if factors is not None:
            raise ValueError("--factors needs --levels.")
        levels, factors = amsjax.pilot(key, problem, **shared).propose()
    if method == "fixed-effort":
        return {"levels": levels}
    if factors is None:
        operators = amsjax.pilot(key, problem, levels=levels, **shared).operators
        factors = amsjax.theory.best_factors([stage.item() for stage in operators])
    return {"levels": levels, "factors": factors[0] if len(factors) == 1 else factors}


def _has_flag(method: str, setting: str) -> bool:
    return method not in _WITHOUT_OWN_FLAGS and setting in common.settings_of(METHODS[method])
