"""An estimate that knows how its probability changes with some parameters."""

import collections
import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from amsjax._estimates import summary
from amsjax._estimates.estimate import Estimate
from amsjax._estimates.expectations import GIVEN_B


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Estimate, methods=("sensitivity",)):
    """A probability p, and the derivatives of log p. Their bias falls as 1/n_runs.

    From a file they have the parameters' shape, with a dict for any class of the user's own.
    """

    @property
    def log_gradient(self) -> Any:
        """∂ log p, shaped like the parameters."""
        return self._shaped(self._mean_score[0])

    @property
    def log_gradient_std_error(self) -> Any:
        return self._shaped(self._mean_score[1])

    def __repr__(self) -> str:
        values, lines = jax.tree.leaves_with_path(self.log_gradient), []
        errors = jax.tree.leaves(self.log_gradient_std_error)
        for (path, value), error in zip(values, errors, strict=True):
            brief = (
                np.array2string(np.asarray(a), precision=4, threshold=8) for a in (value, error)
            )
            lines.append(f"∂ log p       {' ± '.join(brief)} in parameters{keystr(path)}")
        return "\n".join([*lines, super().__repr__()])

    @property
    def observables(self) -> dict[str, Any]:
        """None: the score that the runs have summed is no observable of the user's."""
        return {}

    @property
    def _scores(self) -> np.ndarray:
        """[run, parameter]: each run's mean slope of the log density, given the event."""
        return np.asarray(self.runs["score" if "score" in self.runs else GIVEN_B + "score"], float)

    def _find_warnings(self) -> tuple[str, ...]:
        found = tuple(w for w in super()._find_warnings() if "observable 'score'" not in w)
        if np.isfinite(self._scores).all():
            return found
        return *found, (
            "A derivative is NaN: its parameter moves an entry of the state that has no noise, or "
            "a function with no slope on some paths. Take a finite difference of two estimates."
        )

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def _mean_score(self) -> tuple[np.ndarray, np.ndarray]:
        weights, scores = summary.scaled(self.runs.log_probability)[0], self._scores
        shares, n = weights[:, None] / weights.mean(), self.n_runs
        mean = (shares * scores).mean(axis=0)
        return mean, np.sqrt(((shares * (scores - mean)) ** 2).sum(axis=0) / (n * (n - 1.0)))

    def _shaped(self, flat: np.ndarray) -> Any:
        outline = self.settings["parameters"]
        tree: Any
        leaves, tree = jax.tree.flatten(_filled(outline, flat))
        return _TREES.get(repr(outline), tree).unflatten(leaves)


# The user's own classes, which a file cannot hold, by the outlines made in this process.
_TREES: dict[str, Any] = {}


def outline_of(parameters: Any) -> Any:
    """The shape of a pytree, in JSON."""
    used = 0

    def outline(node: Any) -> dict[str, Any]:
        nonlocal used
        if jax.tree_util.all_leaves([node]):
            first, used = used, used + np.size(node)
            return {"first": first, "shape": list(np.shape(node))}
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        names = [keystr(path, simple=True) for path, _ in children]
        parts = [outline(child) for _, child in children]
        return {"type": type(node).__name__, "names": names, "parts": parts}

    found = outline(parameters)
    _TREES[repr(found)] = jax.tree.structure(parameters)
    return found


def _filled(outline: dict[str, Any], flat: np.ndarray) -> Any:
    if "shape" in outline:
        return summary.plain(
            flat[outline["first"] :][: math.prod(outline["shape"])].reshape(outline["shape"])
        )
    parts = [_filled(part, flat) for part in outline["parts"]]
    if outline["type"] in ("list", "tuple", "NoneType"):
        return {"list": parts, "tuple": tuple(parts)}.get(outline["type"])
    return collections.OrderedDict(zip(outline["names"], parts, strict=True))
