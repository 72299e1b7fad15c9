"""One problem under several coordinates or settings (Bréhier §5.4)."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from amsjax._ams.method import ams
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.summary import scientific
from amsjax._problems.pinning import pinned
from amsjax._problems.streams import side_key
from amsjax._problems.transition import Transition


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Independent estimates of one probability, by name. Print it for a table."""

    estimates: dict[str, Estimate]

    @property
    def conflicts(self) -> list[tuple[str, str]]:
        """The pairs whose 95% intervals do not overlap, the lower first."""
        ends = {name: estimate.log_interval() for name, estimate in self.estimates.items()}
        return [(a, b) for a, b in itertools.permutations(ends, 2) if ends[a][1] < ends[b][0]]

    @property
    def agree(self) -> bool:
        """Whether all the intervals overlap."""
        return not self.conflicts

    def __repr__(self) -> str:
        rows = [("", "probability", "95% interval", "relative variance", "steps", "warnings")]
        rows += [
            (
                name,
                scientific(estimate.log_probability),
                " to ".join(scientific(end, 3) for end in estimate.log_interval()),
                f"{estimate.diagnostics.relative_variance:.3g}",
                f"{estimate.runs.steps.sum():.2g}",
                str(len(estimate.warnings)),
            )
            for name, estimate in self.estimates.items()
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*table, self._verdict()])

    def _verdict(self) -> str:
        if self.conflicts:
            pairs = ", ".join(f"{low} is below {high}" for low, high in self.conflicts)
            return (
                f"They disagree: {pairs}. Too few runs err on the low side, so suspect the lower, "
                "and add runs until the intervals overlap."
            )
        if warned := [name for name, estimate in self.estimates.items() if estimate.warnings]:
            return f"They agree, but read the warnings of {', '.join(warned)}: all may be too low."
        return "They agree."


def compare(
    key: Any,
    problem: Any,
    variations: Mapping[str, Any],
    *,
    method: Callable[..., Estimate] = ams,
    **settings: Any,
) -> Comparison:
    """Estimate one probability in several ways, each with noise of its own.

    The mean is the same whatever the coordinate and the settings, so intervals that do not overlap
    show that some estimate has too few runs.

    Args:
        key: A JAX key.
        problem: The problem that the variations change.
        variations: By name, either a whole problem or a dict of changes. A change is a field of the
            problem, such as `coordinate` or `z_max`, a setting, such as `n_replicas`, or `method`.
            B stays the same set, even if the problem left it to the coordinate and `z_max`.
        method: The method for the variations that name none.
        **settings: For every variation. A `checkpoint` becomes one numbered file for each.
    """
    if not dataclasses.is_dataclass(problem) or isinstance(problem, type):
        raise TypeError(f"problem must be a Transition or an Exceedance, not {problem!r}.")
    if not isinstance(variations, Mapping) or len(variations) < 2:
        raise ValueError('variations must name two or more, as in {"few": {}, "many": {"k": 10}}.')
    fields = {field.name for field in dataclasses.fields(problem)}
    calls: dict[str, tuple[Any, dict[str, Any]]] = {}
    for name, variation in variations.items():
        if isinstance(variation, type(problem)):
            calls[name] = variation, dict(settings)
        elif isinstance(variation, Mapping):
            is_recast = isinstance(problem, Transition) and fields & set(variation)
            base: Any = problem
            changed = dataclasses.replace(
                pinned(base) if is_recast else base,
                **{n: variation[n] for n in fields & set(variation)},
            )
            calls[name] = changed, settings | {n: variation[n] for n in set(variation) - fields}
        else:
            raise TypeError(f"The variation {name!r} must be a problem or a dict of changes.")

    estimates = {}
    for i, (name, (varied, given)) in enumerate(calls.items()):
        if shared := settings.get("checkpoint"):
            given["checkpoint"] = Path(shared).with_stem(f"{Path(shared).stem}-{i}")
        chosen = given.pop("method", method)
        estimates[str(name)] = chosen(jax.random.fold_in(side_key(key), i), varied, **given)
    return Comparison(estimates)
