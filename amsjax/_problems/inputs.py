"""The law of the random inputs of a static problem."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from amsjax import _checks
from amsjax._problems import copula
from amsjax._problems.marginals import Marginal, tabulated
from amsjax._problems.pytrees import numbers_as_leaves
from amsjax._problems.tables import Tables


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StandardNormal:
    """`dim` independent standard normal variables. The score receives an array of shape [dim]."""

    dim: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", _checks.whole_number("dim", self.dim))


@dataclasses.dataclass(frozen=True)
class Tabulated:
    """Inputs that tables make of standard normals, in whose space the particles move.

    Attributes:
        names: The keys, if the distributions came as a dict.
    """

    names: tuple[str, ...] | None = dataclasses.field(init=False, repr=False)
    _tables: Tables = dataclasses.field(init=False, repr=False, compare=False)
    _marginals: tuple[Marginal, ...] = dataclasses.field(init=False, repr=False, compare=False)
    _titles: tuple[str, ...] = dataclasses.field(init=False, repr=False, compare=False)

    @property
    def dim(self) -> int:
        return len(self._marginals)

    @property
    def _labels(self) -> Sequence[Any]:
        return self.names or range(self.dim)

    def _tabulate(self, field: str) -> None:
        given, owner = getattr(self, field), type(self).__name__
        if not isinstance(given, Iterable):
            raise TypeError(f"{owner} takes a list or a dict of distributions, even of only one.")
        names = tuple(given) if isinstance(given, Mapping) else None
        laws = tuple(given.values() if isinstance(given, Mapping) else given)
        if not laws:
            raise ValueError(f"{owner} needs at least one distribution.")
        for name in names or ():
            if not (isinstance(name, str) and name):
                raise TypeError(f"The keys of {field} must be names, not {name!r}.")
        titles = tuple(f"{field}[{label!r}]" for label in names or range(len(laws)))
        known: dict[int, Marginal] = {}
        for title, law in zip(titles, laws, strict=True):
            if id(law) not in known:
                known[id(law)] = tabulated(title, law)
        marginals = tuple(known[id(law)] for law in laws)
        tables = Tables.of([marginal.graph for marginal in marginals])
        # An array cannot be hashed, as the static part of a pytree must.
        vars(self)[field] = tuple(float(law) if hasattr(law, "ndim") else law for law in laws)
        vars(self).update(names=names, _tables=tables, _marginals=marginals, _titles=titles)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Independent(Tabulated):
    """Independent variables, each with a distribution of `scipy.stats`.

    Attributes:
        distributions: A list, for the score to receive an array; or a dict, for it to receive a
            dict. Each is a frozen distribution, continuous or discrete; one of scipy's newer
            objects, such as `stats.Normal`, a `Mixture` or a truncation; or a constant.

    Example:
        >>> from scipy import stats
        >>> Independent({"load": stats.gumbel_r(100, 12), "cracks": stats.poisson(2), "g": 9.8}).dim
        3
    """

    distributions: Sequence[Any] | Mapping[str, Any]

    def __post_init__(self) -> None:
        self._tabulate("distributions")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Correlated(Tabulated):
    """Variables with given marginals, joined by a Gaussian copula.

    Attributes:
        marginals: As the distributions of `Independent`.
        correlation: A matrix in their order, or a dict from pairs of names or of indices to the
            entries that are not 0.
        kind: What it is the correlation of: the underlying "normal" variables; the ranks, as
            "spearman" or "kendall"; or the variables themselves, "pearson" (the Nataf transform).
        normal_correlation: The matrix of the underlying normals that this comes to.

    Example:
        >>> from scipy import stats
        >>> loads = {"wind": stats.weibull_min(2.0), "snow": stats.expon()}
        >>> inputs = Correlated(loads, {("wind", "snow"): 1 / 3}, kind="kendall")
        >>> f"{inputs.normal_correlation[0, 1]:.3f}"
        '0.500'
    """

    marginals: Sequence[Any] | Mapping[str, Any]
    correlation: Any
    kind: copula.Kind = dataclasses.field(default="normal", kw_only=True)
    normal_correlation: np.ndarray = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._tabulate("marginals")
        stated = copula.checked_matrix(self.correlation, self._labels)
        normal = copula.of_normals(stated, self.kind, self._marginals, self._labels)
        vars(self).update(
            correlation=tuple(map(tuple, stated.tolist())),
            normal_correlation=normal,
            _tables=self._tables._replace(mixing=np.linalg.cholesky(normal)),
        )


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
