"""Learning where to aim a refreshed start, by the cross-entropy method.

With little friction value iteration fails, as copies of a state hardly part. But these paths are
short, so each is followed to its end, and the aim is fitted to the starts of those that reach B. At
first none does, so the starts are heated until some do.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from amsjax._driver import machine
from amsjax._driver.options import Options
from amsjax._driver.progress import progress_bar
from amsjax._errors import AmsError
from amsjax._estimates.estimate import Cost
from amsjax._learning.network import feature_vector
from amsjax._learning.short_paths import PATHS, ShortPaths
from amsjax._learning.tilts import STRENGTHS, Density, Linearised, Tilts, evened
from amsjax._problems.refreshing import Refreshed, of_normals
from amsjax._problems.streams import root_key, side_key
from amsjax._problems.transition import Transition

_ROUTES = 4
_COLD_SWEEPS = 14
_HEATING, _HOTTEST = 1.3, 10.0
_FEWEST_ARRIVALS = 100
_TRACED_BACK, _CROSSINGS_REMEMBERED, _MOST_RETURNS = 256, 10, 0.05
_MOST_TANGENTS = 200  # forward differentiation compiles sooner
_COPIES = 4  # of the Jacobians, as they are prepared


def learn_aim(
    key: Any,
    problem: Transition,
    visits: Any,
    refresh: Callable[..., Any],
    features: Callable[..., Any],
    how: Options,
) -> tuple[Refreshed, tuple[str, ...], Cost]:
    """The aimed start from `visits` [group, member, ...] in A, any warnings, and the cost."""
    began, n_groups = time.perf_counter(), len(jax.tree.leaves(visits)[0])
    states = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), visits)
    bar = progress_bar(how.progress, total=_COLD_SWEEPS, unit="sweep", desc="aiming")
    with bar, jax.default_device(how.devices[0] if how.devices else None):
        linear = _linearised(states, refresh, features)
        rng = np.random.default_rng(np.asarray(root_key(side_key(key))))
        paths = ShortPaths(problem, states, refresh, rng)
        paths.require_a_sound_refresh(linear.jacobians.shape[2])
        aimer = Aimer(paths, linear)
        while (n_cold := len(aimer.densities)) < _COLD_SWEEPS:
            aimer.sweep()
            bar.update(len(aimer.densities) - n_cold)
        caveats = aimer.caveats()
    start = Refreshed(visits, refresh, linear.aim(aimer.tilts, n_groups))
    return start, caveats, Cost(time.perf_counter() - began, 0.0, paths.lane_steps)


class Arrivals(NamedTuple):
    """Starts that reached B."""

    rows: np.ndarray
    normals: np.ndarray
    looks: np.ndarray


class Aimer:
    def __init__(self, paths: ShortPaths, linear: Linearised) -> None:
        self.paths, self.linear, self.rng, self.heat = paths, linear, paths.rng, 1.0
        slopes = self.rng.normal(size=(_ROUTES, linear.centres.shape[1])) / 20
        self.tilts = Tilts(slopes, np.full(_ROUTES, 1 / _ROUTES))
        self.densities: list[Density] = []  # of the sweeps with no heat
        self.arrivals: list[Arrivals] = []  # of each

    def sweep(self) -> None:
        """Send out paths. Fit the aim if enough have arrived, or else raise the heat."""
        chances = self.linear.chances(self.tilts)[0]
        drawn = self.rng.choice(chances.size, PATHS, p=chances.ravel() / chances.sum())
        rows, strength, route = np.unravel_index(drawn, chances.shape)
        shifts = self.linear.shifts(self.tilts, rows)[np.arange(PATHS), route]
        noise = self.heat * self.rng.standard_normal(shifts.shape, np.float32)
        normals = STRENGTHS[strength, None] * shifts + noise
        looks = self.paths.arrive(rows, normals)
        found = [Arrivals(rows[looks > 0], normals[looks > 0], looks[looks > 0])]
        if self.heat == 1:
            self.densities.append(self.linear.density(self.tilts))
            found = self.arrivals = self.arrivals + found
        arrivals = self._features(found)
        if len(arrivals) < _FEWEST_ARRIVALS:
            self._heat_up()
            return
        weights = self._weights() if self.heat == 1 else np.ones(len(arrivals))
        self.tilts, self.heat = self.linear.fitted(self.tilts, arrivals, weights), 1.0

    def caveats(self) -> tuple[str, ...]:
        """Maxwell's law includes states that have just left B, and a first passage does not."""
        rows, normals, looks = map(np.concatenate, zip(*self.arrivals, strict=True))
        if not len(rows):
            return ()
        chances = evened(np.ones(len(rows)), self._weights())
        chosen = self.rng.choice(len(rows), _TRACED_BACK, p=chances / chances.sum())
        memory = int(_CROSSINGS_REMEMBERED * np.median(looks))
        share = self.paths.came_from_b(rows[chosen], normals[chosen], memory).mean()
        if share < _MOST_RETURNS:
            return ()
        return (
            f"About {share:.0%} of the arrivals had only just left B, and a first passage has none "
            "such, so the mean time is too short by about that share. Energy is lost too slowly "
            "for refresh: leave it out, and make A and the coordinate of the energy.",
        )

    def _features(self, found: list[Arrivals]) -> np.ndarray:
        return np.concatenate([self.linear.features(own.rows, own.normals) for own in found])

    def _heat_up(self) -> None:
        self.heat *= _HEATING
        if self.heat > _HOTTEST:
            raise AmsError(
                f"Hardly a path reached B, even with {_HOTTEST:g} times the usual velocities. "
                "Check that B can be reached. With high friction, leave out refresh."
            )

    def _weights(self) -> np.ndarray:
        """As if all sweeps were one, from the mean of their densities."""
        features = self._features(self.arrivals)
        log_densities = [density.log_at(features) for density in self.densities]
        return scipy.special.softmax(-scipy.special.logsumexp(log_densities, axis=0))


def _linearised(
    states: Any, refresh: Callable[..., Any], features: Callable[..., Any]
) -> Linearised:
    def of_one(state: Any) -> tuple[Array, Array]:
        n_normals, refreshed = of_normals(refresh, state)

        def seen(normals: Array) -> tuple[Array, Array]:
            return (feature_vector(features, refreshed(normals), {}),) * 2

        jacobian = jax.jacfwd if n_normals <= _MOST_TANGENTS else jax.jacrev
        return jacobian(seen, has_aux=True)(jnp.zeros(n_normals))[::-1]

    traced = jax.jit(lambda states: lax.map(of_one, states)).trace(states)
    machine.require_memory(
        "The slopes of the features",
        _COPIES * machine.tree_bytes(traced.out_info),
        machine.memory_bytes(),
        "Lower n_exits, or give a few features.",
    )
    found = jax.device_get(traced.lower().compile()(states))
    if not all(np.isfinite(array).all() for array in found):
        raise AmsError("features or its slope is NaN or infinite at some states of A.")
    if not found[1].any():
        raise ValueError("features must see what refresh draws. Include velocities among them.")
    return Linearised.of(*found)
