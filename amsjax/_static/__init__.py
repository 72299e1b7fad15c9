"""Methods for static problems."""

from amsjax._problems.dimacs import read_dimacs
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.formula import Formula
from amsjax._problems.inputs import Independent, Sampler, StandardNormal
from amsjax._static.counting import ModelCount, count_models
from amsjax._static.methods import last_particle, subset_simulation
from amsjax._static.quantiles import Quantile, quantile

__all__ = [
    "Exceedance",
    "Formula",
    "Independent",
    "ModelCount",
    "Quantile",
    "Sampler",
    "StandardNormal",
    "count_models",
    "last_particle",
    "quantile",
    "read_dimacs",
    "subset_simulation",
]
