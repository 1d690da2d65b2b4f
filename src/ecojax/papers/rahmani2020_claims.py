"""The hand derivations of rahmani2020, as printed and corrected. None of it comes from autodiff."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ecojax.core.claims import Claims
from ecojax.papers.paper import each_in_symbols, zero_at_end


def _interior(v: Any, P1: Any, P3: Any) -> dict[str, Any]:
    P2 = v.e * (v.a * v.b * v.n + v.f * v.n + (1 + v.a) * v.c * v.m) - (
        v.b * v.c * v.m * v.n + v.a * (1 + v.a) * v.e**2 + v.m * v.e * v.g
    )
    y = ((v.g - v.c - v.a * v.c) * P1 + (v.c - v.delta) * P2 - v.b * v.c * P3) / (v.e * P2)
    return dict(s=(P2 - (1 + v.a) * P1 - v.b * P3) / P2, i=P1 / P2, x=P3 / P2, y=y)


def _invasion_numbers(v: Any) -> tuple[Any, Any]:
    """Of the two infections at E2, which exists only if c > delta."""
    s, x = v.delta / v.c, jnp.where(v.c > v.delta, (v.c - v.delta) / (v.b * v.c), jnp.nan)
    return v.a * s / (v.d + v.f * x), v.e * x / v.alpha


def _printed_r0(v: Any) -> Any:
    """Where the printed root is imaginary, its modulus."""
    prey, predator = _invasion_numbers(v)
    return jnp.abs(prey + predator + jnp.sqrt(prey**2 + predator**2 - 4 * prey * predator + 0j)) / 2


PRINTED = Claims(
    costates=dict(s="ps", i="p_i", x="px", y="py"),
    adjoint=each_in_symbols(
        ps=lambda v: (
            -(
                v.ps
                - 2 * v.s * v.ps
                - v.i * v.ps
                - v.a * v.i * v.s * v.ps
                + v.a * v.i * v.s * v.u1 * v.ps
                - v.b * v.x * v.ps
            )
        ),
        p_i=lambda v: (
            -(
                1
                - v.s * v.ps
                - v.a * v.s * v.ps
                + v.a * v.s * v.u1 * v.ps
                + v.a * v.s * v.p_i
                - v.a * v.s * v.u1 * v.p_i
                - v.d * v.p_i
                - v.f * v.x * v.i * v.p_i
                - v.m * v.i * v.p_i
                + v.g * v.x * v.px
                + v.n * v.y * v.py
            )
        ),
        px=lambda v: (
            -(
                -v.b * v.s * v.ps
                - v.f * v.i * v.p_i
                + v.c * v.s * v.px
                + v.g * v.i * v.px
                - v.e * v.y * v.px
                + v.e * v.y * v.u2 * v.px
                - v.delta * v.px
                + v.e * v.y * v.py
                - v.u2 * v.e * v.y * v.py
            )
        ),
        py=lambda v: (
            -(
                1
                - v.m * v.i * v.p_i
                - v.e * v.x * v.px
                + v.e * v.x * v.u2 * v.px
                + v.e * v.x * v.py
                - v.e * v.x * v.u2 * v.py
                - v.alpha * v.py
                + v.n * v.i * v.py
            )
        ),
    ),
    transversality=zero_at_end("ps", "p_i", "px", "py"),
    controls=each_in_symbols(
        u1=lambda v: v.a * v.s * v.i / v.W1 * (v.p_i - v.ps),
        u2=lambda v: v.e * v.x * v.i / v.W2 * (v.py - v.px),
    ),
    equilibria=each_in_symbols(
        E0=lambda v: dict(s=0, i=0, x=0, y=0),
        E1=lambda v: dict(s=1, i=0, x=0, y=0),
        E2=lambda v: dict(s=v.delta / v.c, i=0, x=(v.c - v.delta) / (v.b * v.c), y=0),
        E3=lambda v: dict(s=v.d / v.a, i=(v.a - v.d) / (v.a * (1 + v.a)), x=0, y=0),
        E4=lambda v: dict(
            s=(v.g * (v.b * v.d + v.f) - v.delta * (v.f + v.a * v.f))
            / (v.g * (v.a * v.b + v.f) - v.c * (v.f + v.a * v.f)),
            i=(v.delta * (v.a * v.b + v.f) - v.c * (v.b * v.d + v.f))
            / (v.g * (v.a * v.b + v.f) - v.c * (v.f + v.a * v.f)),
            x=(
                v.a * v.g * (v.b * v.d + v.f)
                - v.g * v.d * (v.a * v.b + v.f)
                + (v.f + v.a * v.f) * (v.c * v.d - v.a * v.delta)
            )
            / (v.g * v.f * (v.a * v.b + v.f) - v.c * v.f * (v.f + v.a * v.f)),
            y=0,
        ),
        E5=lambda v: dict(
            s=(v.e - v.b * v.alpha) / v.e,
            i=0,
            x=v.alpha / v.e,
            y=(v.c * v.e - v.b * v.c * v.alpha - v.e * v.delta) / v.e**2,
        ),
        Estar=lambda v: _interior(
            v,
            v.e * (v.a * v.b * v.a + v.f * v.alpha + v.c * v.m + v.d * v.e)
            - (v.b * v.c * v.m * v.alpha + v.m * v.e * v.delta + v.a * v.e**2),
            (v.a * v.e * v.n + v.m * v.n * v.delta + (1 + v.a) * v.c * v.m * v.a)
            - v.c * v.m * v.n
            + v.d * v.e * v.n
            + (1 + v.a) * v.a * v.e * v.alpha
            + v.m * v.g * v.alpha,
        ),
    ),
    R0=_printed_r0,
)

CORRECTED = dataclasses.replace(
    PRINTED,
    adjoint={
        **PRINTED.adjoint,
        **each_in_symbols(
            ps=lambda v: (
                -(
                    v.ps
                    - 2 * v.s * v.ps
                    - v.i * v.ps
                    - v.a * v.i * v.ps
                    + v.a * v.i * v.u1 * v.ps
                    - v.b * v.x * v.ps
                    + v.a * (1 - v.u1) * v.i * v.p_i
                    + v.c * v.x * v.px
                )
            ),
            p_i=lambda v: (
                -(
                    1
                    - v.s * v.ps
                    - v.a * v.s * v.ps
                    + v.a * v.s * v.u1 * v.ps
                    + v.a * v.s * v.p_i
                    - v.a * v.s * v.u1 * v.p_i
                    - v.d * v.p_i
                    - v.f * v.x * v.p_i
                    - v.m * v.y * v.p_i
                    + v.g * v.x * v.px
                    + v.n * v.y * v.py
                )
            ),
        ),
    },
    controls={
        **PRINTED.controls,
        **each_in_symbols(
            u2=lambda v: v.e * v.x * v.y / v.W2 * (v.py - v.px),
        ),
    },
    equilibria={
        **PRINTED.equilibria,
        **each_in_symbols(
            Estar=lambda v: _interior(
                v,
                v.e * (v.a * v.b * v.alpha + v.f * v.alpha + v.c * v.m + v.d * v.e)
                - (v.b * v.c * v.m * v.alpha + v.m * v.e * v.delta + v.a * v.e**2),
                (v.a * v.e * v.n + v.m * v.n * v.delta + (1 + v.a) * v.c * v.m * v.alpha)
                - (v.c * v.m * v.n + v.d * v.e * v.n + (1 + v.a) * v.a * v.e * v.alpha + v.m * v.g * v.alpha),
            ),
        ),
    },
    R0=lambda v: jnp.maximum(*_invasion_numbers(v)),
)
