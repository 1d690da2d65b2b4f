"""The hand derivations of qiu2024, as printed and corrected. None of it comes from autodiff."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ecojax.core.claims import Claims
from ecojax.papers.paper import each_in_symbols, zero_at_end


def _larger_root(a: Any, b: Any, c: Any) -> Any:
    return -b / (2 * a) + jnp.sqrt(b**2 - 4 * a * c) / jnp.abs(2 * a)


def _e2_printed(v: Any) -> dict[str, Any]:
    c, d = (v.m1 * v.alpha - v.mu * v.e1) / v.mu, -1 / v.e2
    X = _larger_root(
        -v.alpha * v.f * c**2 - v.r * v.e1 * (1 + c) / v.K,
        v.r * v.e1 * (1 + c) - v.alpha * c + 2 * v.alpha * v.f * c * d - v.r * (1 + v.e1 * d) / v.K,
        v.r * (1 + v.e1 * d) + v.alpha * d + v.alpha * v.f * d**2,
    )
    return dict(X=X, Y=0, Z=c * X + d)


def _interior_printed(v: Any) -> dict[str, Any]:
    a, b = 1 - v.e2 * v.m / v.beta, v.e1 + v.e2 * v.lam / v.beta
    A = (
        v.m1 * v.f * v.lam**2 / (v.m2 * v.beta**2)
        - b / v.K
        - v.lam**2 * v.mu * b * v.f / (v.m2 * v.beta**2)
        - v.alpha * v.f * v.lam**2 / v.beta
    )
    B = (
        -a / v.K
        + b * v.r
        + (v.m1 * v.r - v.r * v.mu * b) / (v.K * v.m2 * v.beta)
        + (v.m1 * v.lam - v.lam * v.mu * b) / (v.m2 * v.beta)
        - (v.m * v.m1 * v.f * v.lam + (a * v.lam - b * v.m) * v.lam * v.mu * v.f) / (v.m2 * v.beta**2)
        - (v.alpha * v.lam - 2 * v.alpha * v.f * v.m * v.lam) / v.beta
    )
    C = (
        a * v.r
        - v.r * v.mu * a / (v.K * v.m2 * v.beta)
        - (v.r * v.beta * v.mu * a - v.lam * v.mu * a) / (v.m2 * v.beta**2)
        + (v.alpha * v.m - v.alpha * v.f * v.m**2) / v.beta
    )
    X = _larger_root(A, B, C)
    return dict(X=X, Y=-v.m1 * X / ((a + X) * v.m2 * v.beta) + v.mu / (v.m2 * v.beta), Z=(v.lam * X - v.m) / v.beta)


def _e2_corrected(v: Any) -> dict[str, Any]:
    c, d = (v.m1 * v.alpha - v.mu * v.e1) / (v.mu * v.e2), -1 / v.e2
    X = _larger_root(
        -v.alpha * v.f * c**2 - v.r * (v.e1 + v.e2 * c) / v.K,
        v.r * (v.e1 + v.e2 * c) - v.alpha * c - 2 * v.alpha * v.f * c * d - v.r * (1 + v.e2 * d) / v.K,
        v.r * (1 + v.e2 * d) - v.alpha * d - v.alpha * v.f * d**2,
    )
    return dict(X=X, Y=0, Z=c * X + d)


def _interior_corrected(v: Any) -> dict[str, Any]:
    a, b = 1 - v.e2 * v.m / v.beta, v.e1 + v.e2 * v.lam / v.beta
    A = -v.r * b / v.K - v.f * v.lam / v.beta * (
        v.lam * ((v.mu * b - v.m1 * v.alpha) / (v.m2 * v.beta)) + v.alpha * v.lam / v.beta
    )
    B = (
        v.r * b
        - v.r * (a + ((v.mu * b - v.m1 * v.alpha) / (v.m2 * v.beta))) / v.K
        - (1 - v.f * v.m / v.beta)
        * (v.lam * ((v.mu * b - v.m1 * v.alpha) / (v.m2 * v.beta)) + v.alpha * v.lam / v.beta)
        - v.f * v.lam / v.beta * (v.lam * (v.mu * a / (v.m2 * v.beta)) - v.alpha * v.m / v.beta)
    )
    C = (
        v.r * a
        - v.r * (v.mu * a / (v.m2 * v.beta)) / v.K
        - (1 - v.f * v.m / v.beta) * (v.lam * (v.mu * a / (v.m2 * v.beta)) - v.alpha * v.m / v.beta)
    )
    X = _larger_root(A, B, C)
    return dict(
        X=X,
        Y=-v.m1 * v.alpha * X / ((a + b * X) * v.m2 * v.beta) + v.mu / (v.m2 * v.beta),
        Z=(v.lam * X - v.m) / v.beta,
    )


PRINTED = Claims(
    costates=dict(X="p1", Y="p2", Z="p3"),
    adjoint=each_in_symbols(
        p1=lambda v: (
            -v.k2
            - v.p2 * v.lam * v.Y
            - v.p3 * (v.m1 * v.alpha * v.X * v.Z / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2 - v.g * v.Z / v.K)
            - v.p1
            * (
                v.r * v.X / (1 + v.f * v.Z) * (1 - (2 * v.X + v.Y) / v.K)
                - v.lam * v.Y
                - (v.alpha * v.Z * (1 + v.e1 * v.X + v.e2 * v.Z) - v.X * v.Z) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2
                - v.eps1 * v.u * v.X
            )
        ),
        p2=lambda v: (
            -v.k1
            - v.p1 * (-v.r * v.X / (v.K * (1 + v.f * v.Z)) * (1 - (v.X + v.Y) / v.K) - v.lam * v.X)
            - v.p2 * (v.lam * v.X - v.m - v.beta * v.Z - v.eps2 * v.u)
            + v.p3 * (v.m2 * v.beta * v.Z - v.g * v.Z / v.K)
        ),
        p3=lambda v: (
            v.p1
            * (
                v.alpha * v.X * (1 + v.X) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2
                + v.r * v.f * v.X / (1 + v.f * v.Z) ** 2 * (1 - (v.X + v.Y) / v.K)
            )
            + v.p2 * v.beta * v.Y
            - v.p3
            * (
                v.m1 * v.alpha * v.X * (1 + v.X) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2
                + v.m2 * v.beta * v.Y
                - v.mu
                - v.eps3 * v.u
                + v.g * (1 - (v.X + v.Y) / v.K)
            )
        ),
    ),
    transversality=zero_at_end("p1", "p2", "p3"),
    controls=each_in_symbols(
        u=lambda v: (v.eps1 * v.X * v.p1 + v.eps2 * v.Y * v.p2 + v.eps3 * v.Z * v.p3) / (2 * v.k3),
        g=lambda v: v.p3 * v.Z / (2 * v.k4) * ((v.X + v.Y) / v.K - 1),
    ),
    equilibria=each_in_symbols(
        E0=lambda v: dict(X=0, Y=0, Z=0),
        E1=lambda v: dict(X=v.K, Y=0, Z=0),
        E2=lambda v: _e2_printed(v),
        E3=lambda v: dict(X=v.m / v.lam, Y=v.K - v.K * v.m / v.r - v.m / v.lam, Z=0),
        Estar=lambda v: _interior_printed(v),
    ),
)

CORRECTED = dataclasses.replace(
    PRINTED,
    adjoint={
        **PRINTED.adjoint,
        **each_in_symbols(
            p1=lambda v: (
                -v.k1
                - v.p2 * v.lam * v.Y
                - v.p3
                * (v.m1 * v.alpha * v.Z * (1 + v.e2 * v.Z) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2 - v.g * v.Z / v.K)
                - v.p1
                * (
                    v.r / (1 + v.f * v.Z) * (1 - (2 * v.X + v.Y) / v.K)
                    - v.lam * v.Y
                    - v.alpha * v.Z * (1 + v.e2 * v.Z) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2
                    - v.eps1 * v.u
                )
            ),
            p2=lambda v: (
                -v.k2
                - v.p1 * (-v.r * v.X / (v.K * (1 + v.f * v.Z)) - v.lam * v.X)
                - v.p2 * (v.lam * v.X - v.m - v.beta * v.Z - v.eps2 * v.u)
                - v.p3 * (v.m2 * v.beta * v.Z - v.g * v.Z / v.K)
            ),
            p3=lambda v: (
                v.p1
                * (
                    v.alpha * v.X * (1 + v.e1 * v.X) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2
                    + v.r * v.f * v.X / (1 + v.f * v.Z) ** 2 * (1 - (v.X + v.Y) / v.K)
                )
                + v.p2 * v.beta * v.Y
                - v.p3
                * (
                    v.m1 * v.alpha * v.X * (1 + v.e1 * v.X) / (1 + v.e1 * v.X + v.e2 * v.Z) ** 2
                    + v.m2 * v.beta * v.Y
                    - v.mu
                    - v.eps3 * v.u
                    + v.g * (1 - (v.X + v.Y) / v.K)
                )
            ),
        ),
    },
    equilibria={
        **PRINTED.equilibria,
        **each_in_symbols(
            E2=lambda v: _e2_corrected(v),
            E3=lambda v: dict(X=v.m / v.lam, Y=v.r * (v.K * v.lam - v.m) / (v.lam * (v.r + v.K * v.lam)), Z=0),
            Estar=lambda v: _interior_corrected(v),
        ),
    },
)
