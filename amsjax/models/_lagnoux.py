"""The model of Lagnoux and Lezaud."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from amsjax._checks import positive_number
from amsjax._problems.dynamics import Diffusion
from amsjax._problems.transition import Transition


def ornstein_uhlenbeck(radius: float = 1.5) -> Transition:
    """dX = −diag(1, 0.2) X dt + 0.3 dW in the plane reaches `radius` before 0.01 (Lagnoux §6)."""
    radius = positive_number("radius", radius)
    if isinstance(radius, float) and radius <= 0.01:
        raise ValueError(f"radius must be above 0.01, the radius of A, not {radius}.")

    def distance(x: Array) -> Array:
        return jnp.sqrt(x[0] ** 2 + x[1] ** 2)

    return Transition(
        dynamics=Diffusion(lambda x: -jnp.array([1.0, 0.2]) * x, diffusion=0.3, dt=0.01),
        start=jnp.array([0.05, 0.0]),
        coordinate=distance,
        in_a=lambda x: distance(x) < 0.01,
        in_b=Partial(lambda radius, x: distance(x) > radius, radius),
        z_max=radius,
    )
