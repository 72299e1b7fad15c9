"""The papers' models, written with the public interface alone.

Each function returns a problem, and its source is an example of how to write your own.
"""

from amsjax.models._brehier import allen_cahn, bichannel, drift, gaussian_bridge
from amsjax.models._lagnoux import ornstein_uhlenbeck

__all__ = ["allen_cahn", "bichannel", "drift", "gaussian_bridge", "ornstein_uhlenbeck"]
