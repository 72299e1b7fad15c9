"""Warnings that any kind of problem can deserve."""

DOUBLE_PRECISION = 'jax.config.update("jax_enable_x64", True)'


def rare_coin(name: str) -> str:
    return (
        f"{name} decides on a chance below 4e-6 with a random number in float32 or less, whose "
        "resolution is 1.2e-7 at best. If the event depends on that chance, the estimate is wrong. "
        f'Use jax.random.bernoulli(key, p, mode="high"), or float64 with {DOUBLE_PRECISION}.'
    )
