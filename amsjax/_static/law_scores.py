"""Derivatives of the inputs' log density with respect to parameters, at a fixed sample.

With z the copula's normals, R their correlation and y = R⁻¹z, the derivative is

    Σᵢ [aᵢ(zᵢ) + bᵢ(zᵢ) (zᵢ − yᵢ)] + ½ yᵀ R′ y − ½ tr(R⁻¹ R′),

where aᵢ is that of a marginal's log density, and bᵢ that of zᵢ, both at a fixed input.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from amsjax._problems.tables import Tables, times


class LawScores(NamedTuple):
    """A term is one marginal that one parameter moves."""

    inputs: Any  # of each term
    owners: Any  # [parameter, term]: 1 where the term is that parameter's
    densities: Tables | None  # a, for each term
    shifts: Tables | None  # b; without a copula it does not matter
    unmixing: Any  # y from the independent normals
    correlations: Any  # [parameter, input, input]: R′, or None
    traces: Any

    def astype(self, dtype: Any) -> "LawScores":
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, self)

    def at(self, normals: Array, tables: Tables | None) -> Array:
        """[parameter, sample], for columns of independent normals."""
        assert tables is not None
        z = tables.correlated(normals, axis=0)
        y = z if self.unmixing is None else times(self.unmixing, normals)
        scores = jnp.zeros((len(self.owners), normals.shape[1]), normals.dtype)
        if self.densities is not None:
            terms = self.densities.transform(z[self.inputs], axis=0)
            if self.shifts is not None:
                terms += self.shifts.transform(z[self.inputs], axis=0) * (z - y)[self.inputs]
            scores += times(self.owners, terms)
        if self.correlations is not None:
            forms = jnp.einsum("in,pij,jn->pn", y, self.correlations, y, precision="highest")
            scores += (forms - self.traces[:, None]) / 2
        return scores
