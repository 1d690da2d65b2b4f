"""The hand derivations of amalia2018, as printed and corrected. None of it comes from autodiff."""

import dataclasses

from ecojax.core.claims import Claims
from ecojax.papers.paper import each_in_symbols, zero_at_end

PRINTED = Claims(
    costates=dict(x1="delta1", x2="delta2", y="delta3"),
    adjoint=each_in_symbols(
        delta1=lambda v: (
            -v.omega1
            + v.delta1
            * (
                v.a
                - 2 * v.x1 / v.k
                - (1 - v.U) * v.alpha * v.x2
                + (v.p1 * v.y * (1 + v.s * v.x1) - v.c1 * v.x1 * v.y * v.s) / (1 + v.s * v.x1) ** 2
            )
            + v.delta2 * ((1 - v.U) * v.alpha * v.x2)
            + v.delta3
            * ((v.c1 * v.p1 * v.y * (1 + v.s * v.x1) - v.c1 * v.p1 * v.x1 * v.y * v.s) / (1 + v.s * v.x1) ** 2)
        ),
        delta2=lambda v: (
            v.delta1 * (-1 - v.U) * v.alpha * v.x1
            + v.beta
            + v.delta2 * ((1 - v.U) * v.alpha * v.x1 - v.beta - v.p2 * v.y - v.h)
            + v.delta3 * v.c2 * v.p2 * v.y
        ),
        delta3=lambda v: (
            v.delta1 * v.p1 * v.x1 / (1 + v.s * v.x1)
            - v.delta2 * v.p2 * v.x2
            + v.delta3 * (v.c1 * v.p1 * v.x1 / (1 + v.s * v.x1) - v.m)
        ),
    ),
    transversality=zero_at_end("delta1", "delta2", "delta3"),
    controls=each_in_symbols(
        U=lambda v: (v.delta2 - v.delta1) * v.alpha * v.x1 * v.x2 / (2 * v.omega2),
    ),
    equilibria=each_in_symbols(
        E0=lambda v: dict(x1=0, x2=0, y=0),
        E1=lambda v: dict(x1=v.k, x2=0, y=0),
        E2=lambda v: dict(
            x1=v.m / (v.c1 * v.p1 - v.m * v.s),
            x2=0,
            y=v.a * v.c1 * (v.k * v.c1 * v.p1 - v.k * v.m * v.s - v.m) / (v.k * (v.c1 * v.p1 - v.m * v.s) ** 2),
        ),
        E3=lambda v: dict(
            x1=(v.beta + v.h) / v.alpha,
            x2=v.a
            * (v.k * v.alpha * v.beta + v.k * v.alpha * v.h - v.beta**2 - 2 * v.beta * v.h - v.h**2)
            / (v.k * v.h * v.alpha**2),
            y=0,
        ),
    ),
)

CORRECTED = dataclasses.replace(
    PRINTED,
    adjoint={
        **PRINTED.adjoint,
        **each_in_symbols(
            delta1=lambda v: (
                v.omega1
                - v.delta1
                * (v.a - 2 * v.a * v.x1 / v.k - (1 - v.U) * v.alpha * v.x2 - v.p1 * v.y / (1 + v.s * v.x1) ** 2)
                - v.delta2 * (1 - v.U) * v.alpha * v.x2
                - v.delta3 * v.c1 * v.p1 * v.y / (1 + v.s * v.x1) ** 2
            ),
            delta2=lambda v: (
                -v.delta1 * (-(1 - v.U) * v.alpha * v.x1 + v.beta)
                - v.delta2 * ((1 - v.U) * v.alpha * v.x1 - v.beta - v.p2 * v.y - v.h)
                - v.delta3 * v.c2 * v.p2 * v.y
            ),
            delta3=lambda v: (
                v.delta1 * v.p1 * v.x1 / (1 + v.s * v.x1)
                + v.delta2 * v.p2 * v.x2
                - v.delta3 * (v.c1 * v.p1 * v.x1 / (1 + v.s * v.x1) + v.c2 * v.p2 * v.x2 - v.m)
            ),
        ),
    },
)
