"""The law of the random inputs of a static problem."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from amsjax import _checks
from amsjax._problems.marginals import Marginal, Tables, tabulate
from amsjax._problems.pytrees import numbers_as_leaves


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StandardNormal:
    """`dim` independent standard normal variables. The score receives an array of shape [dim]."""

    dim: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", _checks.whole_number("dim", self.dim))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Independent:
    """Independent variables, each with a frozen continuous distribution of `scipy.stats`.

    The score receives an array with one entry for each. Particles move in the space of standard
    normals, which tables of the quantile functions map to these variables.

    Example:
        >>> from scipy import stats
        >>> Independent([stats.lognorm(0.1, scale=300), stats.gumbel_r(100, 12)]).dim
        2
    """

    distributions: Sequence[Any]
    _tables: Tables = dataclasses.field(init=False, repr=False, compare=False)
    _marginals: tuple[Marginal, ...] = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.distributions, Iterable):
            raise TypeError("Independent takes a list of distributions, even if there is only one.")
        distributions = tuple(self.distributions)
        if not distributions:
            raise ValueError("Independent needs at least one distribution.")
        for i, law in enumerate(distributions):
            _check_distribution(f"distributions[{i}]", law)
        tables, marginals = tabulate(distributions)
        vars(self).update(distributions=distributions, _tables=tables, _marginals=marginals)

    @property
    def dim(self) -> int:
        return len(self.distributions)


def _check_distribution(name: str, law: Any) -> None:
    from scipy import stats  # slow to import, and already loaded by whoever has a distribution

    family = getattr(law, "dist", law)
    if isinstance(family, stats.rv_discrete):
        raise TypeError(f"{name} is discrete. Use Sampler(sample, move) for discrete inputs.")
    if not isinstance(family, stats.rv_continuous) or (family is law and family.numargs):
        raise TypeError(
            f"{name} must be a frozen continuous distribution such as scipy.stats.gamma(2.0), "
            f"not {type(law).__name__}."
        )
    with np.errstate(all="ignore"):
        median = law.ppf(0.5)
    if np.ndim(median):
        raise ValueError(f"{name} has arrays as parameters. List one distribution for each input.")
    if not np.isfinite(median):
        raise ValueError(f"{name} has invalid parameters: its median is {median}.")


@numbers_as_leaves
@dataclasses.dataclass(frozen=True)
class Sampler:
    """Inputs of any law, discrete or dependent, given by functions written in JAX.

    Attributes:
        sample: `sample(key) -> x` draws the inputs, as an array or a pytree of arrays.
        move: `move(key, x) -> x` is one step of a Markov chain that is *reversible* for their law,
            such as drawing one entry, chosen at random, afresh. It need not know the score: a step
            that falls below the current level is undone. Without a move, `last_particle` samples
            each conditional law exactly, by rejection (Walter's Algorithm 2), which takes about
            1/p samples for each particle.
    """

    sample: Callable[..., Any]
    move: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _checks.function("sample", self.sample)
        if self.move is not None:
            _checks.function("move", self.move)
