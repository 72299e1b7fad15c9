"""Random programs over small arrays, each fixed by a seed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

DTYPES = ["float32"] * 4 + ["int32"] * 2 + ["uint32", "int8", "bool", "bfloat16", "float16"]
SHAPES = [(), (), (1,), (2,), (3,), (4,), (2, 2), (3, 2), (2, 1, 2)]


class Writer:
    """Each kind of statement takes an array and a key, and returns an array.

    Floats are kept to small multiples of 1/4. Then every sum is exact in any order, no rounding
    can tip a comparison, and two right programs agree to the last bit.
    """

    def __init__(self, seed, values):
        self.rng, self.values = np.random.default_rng(seed), list(values)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def another(self, shape, dtype):
        """An earlier value or a constant, made to fit."""
        if self.rng.random() < 0.25:
            return self.rng.integers(0, 4, shape).astype(jnp.dtype(dtype))
        return convert(jnp.resize(self.pick(self.values), shape), dtype)

    def write(self, key, length):
        kinds = [self.arithmetic, self.indexing, self.reduction, self.control, self.draw, self.cast]
        for i in range(length):
            x = self.pick(self.values[-3:])
            result = self.pick(kinds)(x, random.fold_in(key, i))
            self.values.append(tame(result.ravel()[:6] if result.size > 12 else result))
        return self.values[-length:]

    def arithmetic(self, x, key):
        y = self.another(self.pick([x.shape, (), x.shape[-1:]]), self.pick([x.dtype, "float32"]))
        if x.dtype == bool:
            return self.pick([jnp.logical_xor, jnp.add, jnp.multiply, jnp.maximum])(x, y)
        options = [jnp.add, jnp.subtract, jnp.multiply, jnp.minimum, jnp.less, jnp.equal]
        options += [lambda x, y: jnp.where(x > y, x, 2), lambda x, y: jnp.clip(x, -1, y)]
        options += [lambda x, y: x**2 - abs(y), lambda x, y: jnp.sign(x) * jnp.round(y)]
        if jnp.issubdtype(y.dtype, jnp.integer):
            options += [jnp.floor_divide, jnp.remainder, jnp.left_shift, jnp.right_shift]
        elif x.dtype == np.float32:
            options += [jax.grad(lambda x, y: jnp.sum(jax.nn.relu(x.ravel()[::-1]) * x.ravel()))]
            options += [jax.grad(lambda x, y: jnp.sum(x.ravel()[np.array([0, -1, 0])] ** 2))]
        return self.pick(options)(x, y)

    def indexing(self, x, key):
        x = jnp.atleast_1d(x)
        fixed = self.rng.integers(-len(x) - 1, len(x) + 1, 3)  # some repeat, some are out of range
        index = self.pick([fixed, fixed[0], self.another((), "int32"), self.another((2,), "int32")])
        mode = self.pick(["clip", "fill"])
        row, rows = (self.another(shape + x.shape[1:], x.dtype) for shape in ((), np.shape(index)))
        return self.pick(
            [
                lambda: x.at[index].get(mode=mode, fill_value=1),
                lambda: x.at[index].set(row, mode=mode),
                lambda: (1 * x).at[index].add(1 * rows, mode=mode),  # booleans become integers
                lambda: x.at[index].max(rows, mode=mode),
                lambda: lax.dynamic_update_index_in_dim(x, row, jnp.ravel(index)[0], 0),
                lambda: lax.pad(x, np.ones((), x.dtype), [(1, -1, 1)] * x.ndim),
                lambda: jnp.concatenate([x[::-2], x[1:], row[None]]),
                lambda: jnp.stack(jnp.unstack(x)[::-1], axis=-1),
                lambda: jnp.split(jnp.tile(x, 2), 2, axis=-1)[1].T,
                lambda: x.reshape(-1, order="F"),
                lambda: jnp.roll(x, int(fixed[0])),
                lambda: jnp.tril(jnp.atleast_2d(x)),
            ]
        )()

    def reduction(self, x, key):
        x = jnp.atleast_1d(x)
        axis = self.pick([None, 0, -1])
        options = [jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.sort]
        options += [lambda x, axis: jnp.prod(jnp.sign(x.astype("int32")), axis)]
        if x.dtype.itemsize != 2:  # XLA itself rounds these in more than one way
            y = self.another(x.shape, x.dtype)
            options += [jnp.cumsum, lambda x, axis: jnp.tensordot(x, y, ([0], [0]))]
            options += [lambda x, axis: jnp.einsum("...i,...i->...", x, y)] * 2
        else:
            options += [lambda x, axis: jnp.resize(x, 64) @ jnp.ones(64, x.dtype) / 64]
        return self.pick(options)(x, axis)

    def control(self, x, key):
        def block():
            seed, known = self.rng.integers(2**31), self.values[-2:]

            def run(y):
                result = Writer(seed, [*known, y]).write(key, 1)[0]
                return convert(jnp.resize(result, x.shape), x.dtype)

            return run

        first, second, count = block(), block(), self.another((), "int32")
        return self.pick(
            [
                lambda: lax.cond(count > 0, first, second, x),
                lambda: lax.switch(count, [first, second, lambda y: y], x),
                lambda: lax.fori_loop(0, 2, lambda _, y: first(y), x),
                lambda: lax.fori_loop(0, count % 3, lambda _, y: first(y), x),
                lambda: lax.cond(
                    count > 0,
                    lambda: lax.fori_loop(0, count % 3, lambda _, y: first(y), x),
                    lambda: x,
                ),
                lambda: jax.jit(first)(x),
                lambda: jax.checkpoint(first)(x),
            ]
        )()

    def draw(self, x, key):
        shape = self.pick(SHAPES[:7])
        with jax.threefry_partitionable(self.rng.random() < 0.8):
            key = self.pick([lambda: key, lambda: random.split(key, (2, 2))[1, 0]])()
            return self.pick(
                [
                    lambda: 4 * random.uniform(key, shape),
                    lambda: random.normal(key, shape),
                    lambda: random.bits(key, shape, self.pick(["uint8", "uint16", "uint32"])) >> 5,
                    lambda: random.randint(key, shape, -3, 4),
                    lambda: random.bernoulli(key, 0.4, shape),
                    lambda: jax.vmap(random.bits)(random.split(key)),
                ]
            )()

    def cast(self, x, key):
        if x.dtype == np.float32 and self.rng.random() < 0.3:
            return lax.bitcast_convert_type(abs(x), self.pick(["int32", "uint8"]))
        return convert(x, self.pick(DTYPES))


def convert(x, dtype):
    """Floats that are out of an integer's range convert as the compiler pleases."""
    x = x if jnp.issubdtype(x.dtype, jnp.floating) else x % 7
    return (abs(x) if jnp.issubdtype(dtype, jnp.unsignedinteger) else x).astype(dtype)


def tame(x):
    if jnp.issubdtype(x.dtype, jnp.floating):
        return lax.clamp(x.dtype.type(-3), lax.floor(4 * x) / 4, x.dtype.type(3))
    return x if x.dtype == bool else lax.rem(x, x.dtype.type(7))


def generated(seed, length):
    """A function of an operand, the words of a key and three arrays, and 16 sets of those four."""
    rng = np.random.default_rng([seed, 1])
    arrays = [
        np.asarray(rng.integers(-12, 13, (16, *SHAPES[rng.integers(len(SHAPES))])) / 4, dtype)
        for dtype in (np.float32, np.int32, np.float32)
    ]

    def function(operand, words, *arrays):
        return Writer(seed, [operand, *arrays]).write(random.wrap_key_data(words), length)

    operand = np.float32(rng.integers(-8, 9, 2) / 4)
    return function, operand, [rng.integers(2**32, size=(16, 2), dtype=np.uint32), *arrays]
