"""The reverse pass of a loop, against plain unrolled JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ecojax.runtime import loops

STEPS, LAG, RING, EVERY = 150, 3, 8, 10


def ricker(rate, y, earlier):
    return y * jnp.exp(rate * (1 - earlier))


def by_loop(rate, y0):
    """A delayed Ricker map that is thinned every ten steps. Each step is first rejected once."""

    def step(state, rows):
        n, halts, y, _, tried = state
        new = jnp.where(tried, ricker(rate, y, rows[0, 0]), y)
        return (n + tried, halts, new, jnp.where(tried, y, state[3]), ~tried), tried

    loop = loops.Loop(
        is_running=lambda state: state[1] < STEPS // EVERY,
        may_step=lambda state: state[0] < EVERY * (state[1] + 1),
        next_halt=lambda state: jnp.array(0),
        step=step,
        halts=[lambda state, rows: (state[0], state[1] + 1, 0.9 * state[2], *state[3:])],
        entries=lambda state: {
            loops.MEMORY: loops.Entry((state[0] - 1) % RING, state[3][None]),
            "nodes": loops.Entry(state[1], state[2][None]),
        },
        locate=lambda state, memory: (state, (state[0][None] - LAG) % RING),
    )
    tables = {loops.MEMORY: jnp.zeros((RING, 1)), "nodes": jnp.zeros((STEPS // EVERY + 1, 1))}
    first = jnp.array(0), jnp.array(0), y0, jnp.zeros(()), jnp.array(False)
    return loops.run_loop(loop, first, tables, reversible=True)[1]["nodes"][1:, 0]


def by_scan(rate, y0):
    def step(past, n):
        y = ricker(rate, past[-1], past[0]) * jnp.where(n % EVERY == EVERY - 1, 0.9, 1)
        return jnp.append(past[1:], y), y

    return jax.lax.scan(step, jnp.append(jnp.zeros(LAG), y0), jnp.arange(STEPS))[1][EVERY - 1 :: EVERY]


@pytest.mark.parametrize(("tape", "checkpoints"), [(4096, 8), (7, 8), (7, 2)], ids=["one tape", "bisected", "replayed"])
def test_the_reverse_pass_is_right_however_short_the_tape(monkeypatch, tape, checkpoints):
    monkeypatch.setattr(loops, "_LONGEST_TAPE", tape)
    monkeypatch.setattr(loops, "_CHECKPOINTS", checkpoints)
    point = jnp.array(0.3), jnp.array(0.5)
    exact = jax.jacfwd(by_scan, (0, 1))(*point)
    np.testing.assert_allclose(jax.jit(jax.jacrev(by_loop, (0, 1)))(*point), exact, rtol=1e-9, atol=1e-12)
