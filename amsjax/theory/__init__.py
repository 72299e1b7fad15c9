"""The variance and the cost of splitting, as small functions on the host.

M thresholds cut a path into stages 0 to M, and each threshold is partitioned into cells. The
`operators` of such a scheme are M + 1 arrays of probabilities (Lagnoux and Lezaud, §2.1):

- first a vector: of reaching the first threshold in each of its cells;
- then M − 1 matrices: from each cell of one threshold, of reaching each cell of the next;
- last a vector: from each cell of the last threshold, of reaching B.

With one cell for each threshold they are plain numbers. `amsjax.pilot` estimates them. Every
variance here is relative: it is that of p̂ / p.
"""

from amsjax.theory._asymptotic import (
    ams_variance,
    ams_variance_bounds,
    fixed_effort_variance,
    fixed_effort_variance_bound,
)
from amsjax.theory._sensitivity import perturb_threshold, threshold_gain
from amsjax.theory._splitting import (
    best_design,
    best_factors,
    splitting_cost,
    splitting_variance,
    stage_variances,
)

__all__ = [
    "ams_variance",
    "ams_variance_bounds",
    "best_design",
    "best_factors",
    "fixed_effort_variance",
    "fixed_effort_variance_bound",
    "perturb_threshold",
    "splitting_cost",
    "splitting_variance",
    "stage_variances",
    "threshold_gain",
]
