"""AMS as Bréhier §2.5 writes it, with whole paths in lists: a second opinion on the engine."""

import numpy as np


def plain_ams(rng, *, step, start, coordinate, in_a, in_b, z_max, n, k):
    """One run. Returns its estimate, its iterations and the replicas that it resampled."""

    def completed(path):
        while not (in_a(path[-1]) or in_b(path[-1])):
            path.append(step(rng, path[-1]))
        return path

    def maximum_level(path):
        return max(map(coordinate, path))

    def branched(path, z):
        crossing = next(t for t, x in enumerate(path) if coordinate(x) > z)
        return completed(path[: crossing + 1])

    working = [completed([start]) for _ in range(n)]
    weight, iterations, resampled = 1 / n, 0, 0
    while True:
        levels = [maximum_level(path) for path in working]
        z = np.sort(levels)[k - 1]
        survivors = [path for path, level in zip(working, levels, strict=True) if level > z]
        if z > z_max or not survivors:
            return weight * sum(in_b(path[-1]) for path in working), iterations, resampled
        retired = n - len(survivors)
        parents = rng.integers(len(survivors), size=retired)
        working = survivors + [branched(survivors[parent], z) for parent in parents]
        weight *= (n - retired) / n
        iterations += 1
        resampled += retired
