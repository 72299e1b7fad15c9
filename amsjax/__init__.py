"""Very small probabilities by multilevel splitting, in JAX."""

from amsjax import models, molecular, plot, theory, variants
from amsjax._ams.method import ams
from amsjax._compare import compare
from amsjax._counting.method import ModelCount, count_models
from amsjax._design.conformal import deform_circle
from amsjax._design.contours import contour_coordinate
from amsjax._design.pilot import pilot
from amsjax._driver.options import RunOptions
from amsjax._errors import AmsError, Status
from amsjax._estimates.estimate import Estimate, load
from amsjax._estimates.merge import merge
from amsjax._fixed.effort import fixed_effort
from amsjax._fixed.splitting import fixed_splitting
from amsjax._guiding import guided
from amsjax._lanes.simulation import simulate
from amsjax._learning.coordinate import load_coordinate, save_coordinate
from amsjax._learning.guide import load_guide
from amsjax._learning.learn import learn_coordinate, learn_guide
from amsjax._monte_carlo import monte_carlo
from amsjax._problems.dimacs import read_dimacs
from amsjax._problems.dynamics import (
    Diffusion,
    MarkovChain,
    OverdampedLangevin,
    UnderdampedLangevin,
)
from amsjax._problems.exceedance import Exceedance
from amsjax._problems.external import external_score, external_step
from amsjax._problems.formula import Formula
from amsjax._problems.inputs import Correlated, Independent, Sampler, StandardNormal
from amsjax._problems.jumps import JumpProcess
from amsjax._problems.marginals import from_normal
from amsjax._problems.observables import Observable
from amsjax._problems.transition import Transition
from amsjax._rates.return_times import return_times
from amsjax._rates.transition_time import transition_time
from amsjax._reactive import reactive_paths
from amsjax._sbml.network import read_sbml
from amsjax._sensitivity import sensitivity
from amsjax._static.methods import last_particle, subset_simulation
from amsjax._static.quantiles import Quantile, quantile
from amsjax._xla import settings as _settings

__version__ = "0.1.0"

__all__ = [
    "AmsError",
    "Correlated",
    "Diffusion",
    "Estimate",
    "Exceedance",
    "Formula",
    "Independent",
    "JumpProcess",
    "MarkovChain",
    "ModelCount",
    "Observable",
    "OverdampedLangevin",
    "Quantile",
    "RunOptions",
    "Sampler",
    "StandardNormal",
    "Status",
    "Transition",
    "UnderdampedLangevin",
    "ams",
    "compare",
    "contour_coordinate",
    "count_models",
    "deform_circle",
    "external_score",
    "external_step",
    "fixed_effort",
    "fixed_splitting",
    "from_normal",
    "guided",
    "last_particle",
    "learn_coordinate",
    "learn_guide",
    "load",
    "load_coordinate",
    "load_guide",
    "merge",
    "models",
    "molecular",
    "monte_carlo",
    "pilot",
    "plot",
    "quantile",
    "reactive_paths",
    "read_dimacs",
    "read_sbml",
    "return_times",
    "save_coordinate",
    "sensitivity",
    "simulate",
    "subset_simulation",
    "theory",
    "transition_time",
    "variants",
]

_settings.make_permissive(globals())
