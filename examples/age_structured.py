"""Your own age-structured model: culling deer whose survival and births come from life tables."""

import jax.numpy as jnp

import ecojax as ej


class Deer(ej.AgeModel):
    controls = ("cull",)

    deaths: ej.Table  # declared as a Table, so the model calls it with ages
    births: ej.Table
    max_age: float = 12
    capacity: float = 2000

    def mortality(self, a, t, x, u):
        return self.deaths(a) + u.cull * a / (1 + a)

    def fertility(self, a, t, x, u):
        return self.births(a) / (1 + x.population / self.capacity)

    def initial_density(self, a):
        return 300 * jnp.exp(-0.3 * a)


problem = ej.Problem(
    Deer(
        deaths=ej.Table([0, 1, 8, 12], [0.5, 0.1, 0.15, 0.9]),
        births=ej.Table([1, 3, 8, 12], [0, 0.7, 0.7, 0.1]),
    ),
    horizon=10,
    bounds=dict(cull=(0, 0.5)),
    running_cost=lambda t, x, u, p: p.damage * x.population + u.cull**2,
    terminal_cost=lambda t, x, p: p.damage * x.integral(x.ages * x.density),
    weights=dict(damage=1e-4),
)

print(f"Left alone, a sparse herd grows by {ej.growth_rate(problem):.3f} a year.")
best = ej.solve(problem)
print(best)
best.plot().savefig("deer.png")
