"""Very small probabilities by multilevel splitting, in JAX."""

from amsjax import models
from amsjax._driver.options import RunOptions
from amsjax._errors import AmsError, Status
from amsjax._estimates.estimate import Estimate, load
from amsjax._fixed import *  # noqa: F403
from amsjax._monte_carlo import monte_carlo
from amsjax._paths.ams import ams
from amsjax._problems.dynamics import Diffusion, MarkovChain, OverdampedLangevin
from amsjax._problems.transition import Transition
from amsjax._static import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "AmsError",
    "Diffusion",
    "Estimate",
    "MarkovChain",
    "OverdampedLangevin",
    "RunOptions",
    "Status",
    "Transition",
    "ams",
    "load",
    "models",
    "monte_carlo",
]
