"""From weekly counts to a recommended schedule, with its uncertainty. The counts are synthetic."""

import numpy as np
import pandas as pd

import ecojax as ej


class Pest(ej.Model):
    states = ("pest",)
    controls = ("spray",)

    growth: float = 0.3
    capacity: float = 500

    def rates(self, t, x, u):
        return dict(pest=x.pest * (self.growth * (1 - x.pest / self.capacity) - u.spray))


problem = ej.Problem(
    Pest(),
    initial=dict(pest=20),
    horizon=16,
    bounds=dict(spray=(0, 1)),
    running_cost=lambda t, x, u, p: x.pest + 1500 * u.spray**2,
    periods=1,
)

# Last season, unsprayed. With real data, give `fit` the path of a CSV or xlsx file.
weeks = np.arange(1, 17)
truth = ej.simulate(problem.replace(growth=0.5, capacity=800), times=weeks).states.pest
data = pd.DataFrame(dict(week=weeks, trapped=np.random.default_rng(0).negative_binomial(25, 25 / (25 + truth))))

fit = ej.fit(
    problem,
    data,
    time="week",
    observe=dict(pest="trapped"),
    estimate=["growth", "capacity"],
    errors="negative-binomial",
)
print(fit)
fit.plot().savefig("fit.png")

# One schedule for all the parameter values that the data allow, and what to expect from it.
plan = ej.solve_robust(fit.problem, fit, samples=32)
print(plan)
print("Spray, week by week:", np.round(plan.controls(weeks - 0.5).spray, 2))

outcomes = ej.sweep(fit.problem, fit, controls=plan.controls, outputs=["cost", "trajectories"])
print("Cost, 5% to 95%:", outcomes.cost.quantile([0.05, 0.95]).values.round())
outcomes.ecojax.fan().savefig("outcomes.png")
