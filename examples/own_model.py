"""Your own model in Python, with a limit on the total catch."""

import ecojax as ej


class Fishery(ej.Model):
    states = ("fish",)
    controls = ("effort",)

    growth: float = 0.8
    capacity: float = 1000

    def rates(self, t, x, u):
        return dict(fish=self.growth * x.fish * (1 - x.fish / self.capacity) - u.effort * x.fish)


problem = ej.Problem(
    Fishery(),
    initial=dict(fish=300),
    horizon=10,
    bounds=dict(effort=(0, 1)),
    sense="maximize",
    running_cost=lambda t, x, u, p: p.price * u.effort * x.fish - p.wage * u.effort**2,
    weights=dict(price=2, wage=300),
    constraints=[
        ej.Constraint("total", lambda t, x, u, p: u.effort * x.fish, at_most=1500, name="quota"),
        ej.Constraint("final", lambda t, x, p: x.fish, at_least=lambda p: p.capacity / 2, name="stock left"),
    ],
)

best = ej.solve(problem)
print(best)
print(f"One more tonne of quota is worth {best.multipliers.quota:.3f}.")
print(best.pontryagin())
best.plot().savefig("fishery.png")
