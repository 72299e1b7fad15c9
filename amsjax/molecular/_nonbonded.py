"""Terms between all pairs of atoms: Coulomb, Lennard-Jones and implicit solvent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from amsjax._xla.kernels import computed_once
from amsjax.molecular._bonded import Terms
from amsjax.molecular._reading import BORN_OFFSET
from amsjax.molecular._tables import COULOMB, Pairs, Solvent
from amsjax.molecular._vectors import column, dot

_PARTNERS = 8  # at a time, so that all stays in the cache
_PROBE_RADIUS = 0.14


def listed_pairs(table: Pairs, between: Array) -> Terms:
    """For a table with one entry for each of the vectors."""
    energy, pull = _pair(dot(between, between), *(column(entry, between) for entry in table))
    return energy, [computed_once(pull) * between]


def all_pairs(table: Pairs, positions: Array) -> tuple[Array, Array]:
    """Each atom's share of the energy, and the gradient."""
    rows = [jnp.asarray(entry[..., None, None], positions.dtype) for entry in table]
    energy, gradient = _over_partners(_pair, positions, rows)
    return energy / 2, gradient


def _pair(
    square: Array, charges: Array, repulsion: Array, attraction: Array
) -> tuple[Array, Array]:
    """The energy, and its slope in the distance over that distance."""
    inverse = lax.rsqrt(square)
    sixth = inverse**6
    energy = charges * inverse + sixth * (repulsion * sixth - attraction)
    return energy, inverse**2 * (
        sixth * (6 * attraction - 12 * repulsion * sixth) - charges * inverse
    )


def solvation(solvent: Solvent, positions: Array) -> tuple[Array, Array]:
    """As `all_pairs`. One pass finds the Born radii, one their effect and one their gradient."""
    charge, radius = column(solvent.charge, positions), column(solvent.radius, positions)
    inner = radius - BORN_OFFSET
    reach = inner * column(solvent.scale, positions)

    def born_radius(shade: Array) -> Array:
        (alpha, beta, gamma), psi = solvent.rescaling, shade * inner
        return 1 / (1 / inner - jnp.tanh(psi * (alpha - psi * (beta - psi * gamma))) / radius)

    def polar(square: Any, product: Array) -> Array:
        inverse = lax.rsqrt(square + product * jnp.exp(-square / (4 * product)))
        salt = jnp.exp(-solvent.screening / inverse) if solvent.screening else 1
        contrast = 1 / solvent.solute_dielectric - salt / solvent.solvent_dielectric
        return -COULOMB * contrast * inverse

    def own_energy(born: Array) -> Array:
        surface = solvent.tension * (radius + _PROBE_RADIUS) ** 2 * (radius / born) ** 6
        return charge**2 / 2 * polar(0.0, born**2) + surface

    def shaded(square: Array, other_reach: Array) -> tuple[Array, None]:
        return _shade(jnp.sqrt(square), inner, other_reach, solvent.counts_engulfed), None

    def screened(square: Array, other_charge: Array, other_born: Array) -> tuple[Any, Array]:
        product, charges = born * other_born, charge * other_charge
        energy, by_square = _with_slope(lambda square: polar(square, product), square)
        by_product = _with_slope(lambda product: polar(square, product), product)[1]
        return (charges * energy / 2, charges * by_product * other_born), 2 * charges * by_square

    def reshaded(square: Array, other_inner: Array, other_reach: Array, other: Array) -> Any:
        def both_ways(r: Array) -> Array:
            ours = _shade(r, inner, other_reach, solvent.counts_engulfed)
            return by_shade * ours + other * _shade(r, other_inner, reach, solvent.counts_engulfed)

        return (), _with_slope(both_ways, jnp.sqrt(square))[1] * lax.rsqrt(square)

    shade = _over_partners(shaded, positions, [reach[:, None]])[0]
    born, growth = computed_once(_with_slope(born_radius, shade))
    (energy, by_born), direct = _over_partners(
        screened, positions, [charge[:, None], born[:, None]]
    )
    alone, alone_by_born = _with_slope(own_energy, born)
    by_shade = computed_once((by_born + alone_by_born) * growth)
    others = [entry[:, None] for entry in (inner, reach, by_shade)]
    return energy + alone, direct + _over_partners(reshaded, positions, others)[1]


def _shade(r: Array, inner: Array, reach: Array, counts_engulfed: bool) -> Array:
    """The integral of 1 / (4π r⁴) over the other atom's sphere, outside the atom's own."""
    low, high = 1 / jnp.maximum(inner, jnp.abs(r - reach)), 1 / (r + reach)
    shade = (
        low
        - high
        + ((r * r - reach * reach) * (high**2 - low**2) / 4 + jnp.log(high / low) / 2) / r
    )
    if counts_engulfed:
        shade += jnp.where(inner < reach - r, 2 * (1 / inner - low), 0)
    return jnp.where(inner < r + reach, shade / 2, 0)


def _with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _over_partners(function: Callable[..., Any], positions: Array, rows: list[Array]) -> Any:
    """For each atom, sums over all other atoms.

    `function(square of the distance, *the partner's rows)` gives a pytree to be summed, and either
    None or a pull like that of `_pair`, which is summed into a gradient.
    """
    n_atoms = len(positions)
    n_blocks = -(-n_atoms // _PARTNERS)
    partner = np.arange(n_blocks * _PARTNERS).reshape(n_blocks, _PARTNERS, 1, 1, 1)
    atom = np.arange(n_atoms).reshape(-1, 1, 1)

    def in_blocks(array: Array) -> Array:
        padding = [(0, partner.size - n_atoms)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(n_blocks, _PARTNERS, *array.shape[1:])

    def of_block(partner: Array, others: Array, *rows: Array) -> Any:
        is_real = (partner < n_atoms) & (partner != atom)
        square = sum((positions[:, i : i + 1] - others[:, :, i : i + 1]) ** 2 for i in range(3))
        found = function(computed_once(jnp.where(is_real, square, 1)), *rows)
        sums, pull = jax.tree.map(lambda a: computed_once(jnp.where(is_real, a, 0)), found)
        sums = jax.tree.map(lambda terms: sum(terms[j] for j in range(_PARTNERS)), sums)
        if pull is None:
            return sums, None
        return sums, sum(pull[j] * (positions - others[j]) for j in range(_PARTNERS))

    def add_block(totals: Any, block: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, totals, of_block(*block)), None

    blocks: Any = partner.astype(np.int32), *map(in_blocks, (positions[:, None], *rows))
    shapes = jax.eval_shape(of_block, *(block[0] for block in blocks))
    return lax.scan(add_block, jax.tree.map(jnp.zeros_like, shapes), blocks)[0]
