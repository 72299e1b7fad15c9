"""Splitting at fixed levels."""

from amsjax import theory
from amsjax._design.conformal import deform_circle
from amsjax._design.contours import contour_coordinate
from amsjax._design.pilot import pilot
from amsjax._fixed.effort import fixed_effort
from amsjax._fixed.splitting import fixed_splitting

__all__ = [
    "contour_coordinate",
    "deform_circle",
    "fixed_effort",
    "fixed_splitting",
    "pilot",
    "theory",
]
