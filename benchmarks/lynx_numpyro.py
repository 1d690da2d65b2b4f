"""The posterior of the lynx and the hare, by NumPyro over `diffeqsolve`. It imports nothing of ecojax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from timing import seconds

# Carpenter's case study for Stan has these priors, each cut off at 0.
PRIORS = dict(alpha=("normal", 1, 0.5), gamma=("normal", 1, 0.5), beta=("normal", 0.05, 0.05))
PRIORS |= dict(delta=("normal", 0.05, 0.05), H=("lognormal", np.log(10), 1), L=("lognormal", np.log(10), 1))
PRIORS |= dict(s_H=("lognormal", -1, 1), s_L=("lognormal", -1, 1))


def model(data):
    def prior(kind, centre, spread):
        return dist.LogNormal(centre, spread) if kind == "lognormal" else dist.TruncatedNormal(centre, spread, low=0)

    p = {name: numpyro.sample(name, prior(*parts)) for name, parts in PRIORS.items()}

    def rates(t, y, _):
        return y * jnp.stack([p["alpha"] - p["beta"] * y[1], p["delta"] * y[0] - p["gamma"]])

    run = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        *data[[0, -1], 0],
        None,
        jnp.stack([p["H"], p["L"]]),
        saveat=diffrax.SaveAt(ts=data[:, 0]),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        max_steps=1000,
        throw=False,
    )
    numpyro.sample("pelts", dist.LogNormal(jnp.log(run.ys), jnp.stack([p["s_H"], p["s_L"]])), obs=data[:, 1:])


def sampling(sample, count):
    """Return the seconds for so many draws, and the draws. A short run has the same compiling and warm-up."""
    sample(42)
    short, (long, draws) = seconds(lambda: sample(40))[0], seconds(lambda: sample(count))
    return long - short, draws


def by_numpyro(data, estimates, count):
    """It is given the best fit as its start, and a dense mass matrix."""
    numpyro.enable_x64()

    def sample(draws):
        start = numpyro.infer.init_to_value(values=estimates)
        sampler = numpyro.infer.NUTS(model, dense_mass=True, init_strategy=start)
        chain = numpyro.infer.MCMC(sampler, num_warmup=500, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0), jnp.asarray(data))
        return jax.device_get(chain.get_samples(group_by_chain=True))

    return sampling(sample, count)
