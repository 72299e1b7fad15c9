"""Shape a potential with optax, so that escape becomes 100 times rarer at the least cost.

    python examples/shape_a_barrier.py

Eight bumps may be added to a double well, and the sum of their squared heights is limited. Each
step of the descent takes the gradient of log p from one call of guided sampling.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import amsjax

BETA, BUDGET = 8.0, 0.5
CENTRES = jnp.linspace(-1.0, 0.75, 8)


def potential(heights: Array, x: Array) -> Array:
    return (x**2 - 1) ** 2 + heights @ jnp.exp(-(((x - CENTRES) / 0.25) ** 2))


def escape(heights: Array) -> amsjax.Transition:
    dynamics = amsjax.OverdampedLangevin(lambda x: potential(heights, x), beta=BETA, dt=0.005)
    return amsjax.Transition(dynamics, -0.9, in_a=lambda x: x < -1, in_b=lambda x: x > 1)


def estimate(key: Array, heights: Array) -> amsjax.Estimate:
    def guide(x: Array) -> Array:  # Arrhenius's law, from here to the top
        return BETA * (potential(heights, jnp.minimum(x, 0)) - potential(heights, 0.0))

    return amsjax.guided(key, escape(heights), guide=guide, n_runs=128)


def main() -> None:
    optimiser = optax.sgd(0.005)

    @jax.jit
    def descend(key: Array, heights: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
        gradient = jax.grad(lambda h: estimate(key, h).log_probability)(heights)
        updates, state = optimiser.update(gradient, state)
        moved = optax.apply_updates(heights, updates)
        return optax.projections.projection_l2_ball(moved, BUDGET), state

    first, last, *keys = jax.random.split(jax.random.key(0), 22)
    heights = jnp.zeros(len(CENTRES))
    before, state = estimate(first, heights), optimiser.init(heights)
    for key in keys:
        heights, state = descend(key, heights, state)
    after = estimate(last, heights)
    print(f"Before:\n{before}\n\nWith the heights {heights.round(2)}:\n{after}\n")
    print(f"Escape is {before.probability / after.probability:.0f} times rarer.")


if __name__ == "__main__":
    main()
