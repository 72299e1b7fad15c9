"""Splitting at fixed levels."""

from amsjax._fixed.effort import fixed_effort
from amsjax._fixed.splitting import fixed_splitting

__all__ = ["fixed_effort", "fixed_splitting"]
