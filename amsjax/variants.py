"""Unbiased variants of AMS (Bréhier §3.5), for `ams(..., variant=)`.

A variant overrides the hooks of `Variant`, and a class that inherits from several combines them.
For example, this one retires half of the replicas at each iteration, whatever `k` is:

    class Median(Variant):
        def level(self, key, levels, k):
            return jnp.sort(levels)[len(levels) // 2 - 1]
"""

from amsjax._ams.variants import AdditionalSelection, RandomSubset, ResampledCrossing, Variant

__all__ = ["AdditionalSelection", "RandomSubset", "ResampledCrossing", "Variant"]
