"""The adjoint system (3.4) of yi2025, as printed and corrected. None of it comes from autodiff.

The paper's costates are -1/sigma1 times those of H = running + costates . rates.
"""

import dataclasses
from typing import Any

from ecojax.core.claims import Claims
from ecojax.papers.paper import each_in_symbols, zero_at_end
from ecojax.papers.yi2025 import b, beta, m, mu, target


def _q1(v: Any) -> Any:
    births = beta(v, v.ages) * (1 - b(v, v.c0)) * v.omega
    return v.k1 * v.ce * v.q2 + (mu(v, v.ages) + m(v, v.ages, v.c0)) * v.q1 - births * v.q1_0


def _q2(v: Any) -> Any:
    return (v.k1 * v.population + v.h1) * v.q2 - v.k2 * v.q3 + v.sigma2 / v.sigma1


def _q3(v: Any) -> Any:
    m_slope = v.m0 / (1 + v.c0) ** 2 * (1 - v.ages / (2 * v.max_age))
    b_slope = v.b0 * v.b_half / (v.b_half + v.c0) ** 2
    lost_births = v.integral(beta(v, v.ages) * v.omega * b_slope * v.density)
    return v.h2 * v.q3 + v.integral(m_slope * v.density * v.q1) + v.q1_0 * lost_births


CORRECTED = Claims(
    costates=dict(density="q1", ce="q2", c0="q3"),
    adjoint=each_in_symbols(q1=_q1, q2=_q2, q3=_q3),
    transversality=each_in_symbols(q1=lambda v: target(v, v.ages) - v.density) | zero_at_end("q2", "q3"),
    controls=each_in_symbols(u=lambda v: v.sigma1 * v.q2 / v.sigma3),
)

# The stray v is the test direction of the paper's proof.
PRINTED = dataclasses.replace(
    CORRECTED, adjoint=each_in_symbols(q1=_q1, q2=lambda v: _q2(v) - v.v * v.q2, q3=_q3), arbitrary=("v",)
)
