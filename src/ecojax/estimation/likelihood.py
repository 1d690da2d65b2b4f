"""Error models, as residuals whose sum of squares is the deviance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.simulation.precision import epsilon, smallest_normal

ERRORS = ("normal", "lognormal", "poisson", "negative-binomial")


def variance(errors: str, mean: Any, dispersion: Any) -> Any:
    """Up to a factor, for normal and log-normal errors."""
    return {"normal": 1 + 0 * mean, "lognormal": mean**2, "poisson": mean}.get(errors, mean + mean**2 / dispersion)


def residuals(errors: str, observed: Array, mean: Array, dispersion: Any) -> Array:
    if errors == "normal":
        return observed - mean
    mean = jnp.maximum(mean, 1e-30)
    if errors == "lognormal":
        return jnp.log(observed / mean)
    # The deviance has no square root with a derivative where it vanishes. Pearson's residual takes over there.
    near = jnp.abs(observed - mean) < max(1e-5, epsilon() ** (1 / 3)) * mean
    far = jnp.where(near, 2 * observed + 1, mean)
    rest = (
        observed - far
        if errors == "poisson"
        else (observed + dispersion) * jnp.log1p((observed - far) / (far + dispersion))
    )
    deviance = 2 * (observed * jnp.log(jnp.where(observed > 0, observed, 1) / far) - rest)
    pearson = (observed - mean) / jnp.sqrt(variance(errors, mean, dispersion))
    return jnp.where(near, pearson, jnp.sign(observed - far) * jnp.sqrt(jnp.maximum(deviance, smallest_normal())))


def best_dispersion(observed: np.ndarray, mean: np.ndarray) -> float:
    """The negative binomial's size k, by maximum likelihood."""
    from scipy import optimize, stats

    def misfit(power: float) -> float:
        size = np.exp(power)
        return -stats.nbinom.logpmf(observed, size, size / (size + np.maximum(mean, 1e-9))).sum()

    return float(
        np.exp(optimize.minimize_scalar(misfit, bounds=(-5, 14), method="bounded", options=dict(xatol=1e-7)).x)
    )
