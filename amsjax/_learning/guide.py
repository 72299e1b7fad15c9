"""A learned guide, and its file."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from amsjax._estimates import storage
from amsjax._estimates.storage import FilePath
from amsjax._guided.plan import DEFAULT_THINNING
from amsjax._lanes.setup import require_transition
from amsjax._learning.network import (
    KinkedNetwork,
    Network,
    as_arrays,
    feature_vector,
    features_for,
    from_contents,
    header_for,
    read_fitting,
)
from amsjax._problems.calling import Context
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._problems.transition import Transition
from amsjax._xla.special import log_sigmoid

_SMOOTHED = "smoothed/"


@numbers_as_leaves
@dataclasses.dataclass(frozen=True, repr=False)
class Guide:
    """An estimate of the log of the chance to reach B before A, as a function of the state.

    Call it with one state, and with `t=` and `memory=` if its features take them.

    Attributes:
        network: The logit of that chance.
        smoothed: The same, as a function of the state that a step with no noise would lead to.
        features: What both see.
        thinning: By how much `guided` lets the paths' weights rise on the way to B.
    """

    network: Network | KinkedNetwork
    smoothed: Network | KinkedNetwork
    features: Callable[..., Any]
    thinning: Any = DEFAULT_THINNING

    def __call__(self, state: Any, _context: Context | None = None, **known: Any) -> Array:
        context = {**(_context or {}), **known}
        if "t" in known:
            context["t"] = lambda: known["t"]
        return log_sigmoid(self.network.logit(feature_vector(self.features, state, context)))

    def save(self, path: FilePath) -> None:
        """Write the network, for `amsjax.load_guide`. No code is saved."""
        self._write(path)

    def _write(self, path: FilePath, **more: Any) -> None:
        header = header_for(self.network, "guide") | {"thinning": float(self.thinning), **more}
        storage.write(path, header, as_arrays(self.network) | as_arrays(self.smoothed, _SMOOTHED))

    def _ahead(self, state: Any, _context: Context) -> Array:
        return log_sigmoid(self.smoothed.logit(feature_vector(self.features, state, _context)))

    def __repr__(self) -> str:
        sizes = [len(weights) for weights, _ in self.network.layers]
        return f"Guide({sizes[0]} features, hidden layers of {sizes[1:]})"


def load_guide(
    path: FilePath, problem: Transition, *, features: Callable[..., Any] | None = None
) -> Guide:
    """The guide in a file. Pass the `features` that it was learned with.

    The problem may differ from the one it was learned on, in β for example. Estimates are unbiased
    whatever the guide; a poor match only raises their variance.
    """
    chosen = features_for(require_transition(problem, needs_coordinate=False), features)
    contents = read_fitting(path, "guide", problem, chosen)
    header, network = contents[0], from_contents(contents)
    if header["kind"] == "coordinate":
        return Guide(network, network, chosen)
    return Guide(network, from_contents(contents, _SMOOTHED), chosen, header["thinning"])
