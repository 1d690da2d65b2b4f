"""The hand derivations of rebelo2022, as printed and corrected. None of it comes from autodiff."""

from ecojax.core.claims import Claims
from ecojax.papers.paper import each_in_symbols, zero_at_end
from ecojax.papers.rebelo2022 import growth_rate

PRINTED = Claims(
    costates=dict(S="p1", I="p2", Z="p3"),
    adjoint=each_in_symbols(
        p1=lambda v: (
            -v.k2
            - v.alpha * v.I * v.p2
            - v.p3 * (-v.g * v.Z / v.K + v.ell * v.a * v.beta * v.Z / (v.a + v.S) ** 2)
            - v.p1
            * (
                -v.eps1 * v.u
                - v.alpha * v.I
                + growth_rate(v, v.t) * (1 - (2 * v.S + v.eta * v.I) / v.K)
                - v.a * v.beta * v.Z / (v.a + v.S) ** 2
            )
        ),
        p2=lambda v: (
            -v.k1
            - v.p1 * (-v.alpha * v.S - growth_rate(v, v.t) * v.eta * v.S / v.K)
            - v.p2 * (-v.sigma - v.eps2 * v.u + v.alpha * v.S - v.b * v.Z)
            - v.p3 * (-v.g * v.eta * v.Z / v.K + v.b * (v.m - v.n) * v.Z)
        ),
        p3=lambda v: (
            v.b * v.I * v.p2
            + v.beta * v.p1 * v.S / (v.a + v.S)
            - v.p3
            * (
                -v.mu
                - v.eps3 * v.u
                + v.b * (v.m - v.n) * v.I
                + v.ell * v.beta * v.S / (v.a + v.S)
                + v.g * (1 - (v.S + v.eta * v.I) / v.K)
                - 2 * v.delta * v.Z
            )
        ),
    ),
    transversality=zero_at_end("p1", "p2", "p3"),
    controls=each_in_symbols(
        u=lambda v: (v.eps1 * v.S * v.p1 + v.eps2 * v.I * v.p2 + v.eps3 * v.Z * v.p3) / (2 * v.k3),
        g=lambda v: ((v.eta * v.I + v.S) / v.K - 1) * v.Z * v.p3 / (2 * v.k4),
    ),
    equilibria=each_in_symbols(
        E0=lambda v: dict(S=0, I=0, Z=0),
        E1=lambda v: dict(S=v.K, I=0, Z=0),
        E2=lambda v: dict(S=0, I=0, Z=-v.mu / v.delta),
        E4=lambda v: dict(
            S=v.sigma / v.alpha,
            I=growth_rate(v, 0) * (v.alpha * v.K - v.sigma) / (v.alpha * (v.K * v.alpha + growth_rate(v, 0) * v.eta)),
            Z=0,
        ),
    ),
)

# Nothing needs correcting. The equilibria are at zero control, with the growth rate frozen at its start.
CORRECTED = PRINTED
