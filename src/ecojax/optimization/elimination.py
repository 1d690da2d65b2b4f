"""The Newton step of a chain of steps that read earlier ones, by sparse elimination from the last step backwards.

That is the Riccati sweep for a state that also holds whatever later steps have still to read. How much that is depends
on the lags and the grid, so it is left to SuperLU. As in the sweep, the decisions' pivots show if the model is convex.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu


class QuadraticModel(NamedTuple):
    """A step's inputs are the state, its interval's decision, and what each stage reads. Its outputs are the next
    state and its cubics. Arrays are padded.

    Attributes:
        jacobians: with `hessians`, of each step in its inputs.
        sources: with `shares`, for each step and each value that it reads: from which step, and how far into that.
        columns: for each of those values, which of a step's cubics gives it.
        firsts: for each node, the step that begins there.
        closings: with `openings`, the Hessians of each interval's rows, in the state at that end and the decision.
        slopes: the whole derivative in each decision, whose own second derivative is in `curvatures`.
    """

    jacobians: np.ndarray
    hessians: np.ndarray
    sources: np.ndarray
    shares: np.ndarray
    columns: np.ndarray
    firsts: np.ndarray
    closings: np.ndarray
    openings: np.ndarray
    ending: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray


def _blocks(blocks: np.ndarray) -> sparse.csr_array:
    block, rows, columns = np.nonzero(blocks)
    count, height, width = blocks.shape
    places = block * height + rows, block * width + columns
    return sparse.csr_array((blocks[block, rows, columns], places), shape=(count * height, count * width))


def _picking(places: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    """A row for each weighted sum along the last axis. A negative place is of something fixed."""
    rows = np.broadcast_to(np.arange(places[..., 0].size).reshape(*places.shape[:-1], 1), places.shape)
    weights = np.broadcast_to(weights, places.shape)
    free = (places >= 0) & (weights != 0)
    return sparse.csr_array((weights[free], (rows[free], places[free])), shape=(places[..., 0].size, size))


class _Chain:
    """The unknowns are each step's outputs, then the decisions.

    Attributes:
        moves: how the outputs follow from the unknowns before them.
    """

    def __init__(self, model: QuadraticModel, count: int, terms: int) -> None:
        firsts, states, width = model.firsts[: count + 1], len(model.ending), model.slopes.shape[1]
        steps, outputs = int(firsts[-1]), model.jacobians.shape[1]
        self.intervals = np.repeat(np.arange(count), np.diff(firsts))
        self.outputs = np.arange(steps * outputs).reshape(steps, outputs)
        self.decisions = self.outputs.size + np.arange(count * width).reshape(count, width)
        size, nodes = (
            self.outputs.size + self.decisions.size,
            np.vstack([np.full(states, -1), self.outputs[:, :states]]),
        )

        sources, powers = model.sources[:steps, :, None], np.arange(terms)
        cubics = states + model.columns[:, None] + (outputs - states) // terms * powers
        own = np.hstack([nodes[:-1], self.decisions[self.intervals]])[:, :, None]
        inputs = _picking(
            np.hstack([np.where(powers == 0, own, -1), np.where(sources < 0, -1, sources * outputs + cubics)]),
            size,
            np.hstack([np.ones((*own.shape[:2], terms)), model.shares[:steps, :, None] ** powers]),
        )
        moves = _blocks(model.jacobians[:steps]) @ inputs
        hessian = inputs.T @ _blocks(model.hessians[:steps]) @ inputs
        ends = [(model.closings[:count], nodes[firsts[1:]]), (model.openings[:count], nodes[firsts[:-1]])]
        ends = [(blocks, np.hstack([at, self.decisions])) for blocks, at in ends] + [(model.ending[None], nodes[-1:])]
        for blocks, places in ends:
            if blocks.any():
                hessian += (picked := _picking(places[..., None], size)).T @ _blocks(blocks) @ picked
        hessian += sparse.diags_array(np.append(np.zeros(self.outputs.size), model.curvatures[:count]))

        # A term that reads no earlier step, such as a cubic's constant, is written out where it is read.
        is_plain = (np.arange(outputs) >= states) & ~model.jacobians[:steps, :, states + width :].any(axis=(0, 2))
        is_plain = np.append(np.tile(is_plain, steps), np.zeros(self.decisions.size, dtype=bool))
        moves.resize(size, size)
        written = sparse.diags_array(1.0 * ~is_plain) + sparse.diags_array(1.0 * is_plain) @ moves
        self.moves, self.hessian = (moves @ written).tocsr(), (written.T @ hessian @ written).tocsr()

    def _by_output(self, sizes: np.ndarray) -> np.ndarray:
        return np.asarray((sizes[: self.outputs.size].reshape(self.outputs.shape) != 0).any(axis=0))

    def needed(self) -> np.ndarray:
        """The outputs that bear on the curvature. The cost so far does not."""
        matters, links = self._by_output(abs(self.hessian).sum(axis=0)), abs(self.moves[: self.outputs.size]).T
        while ((more := matters | self._by_output(links @ np.tile(1.0 * matters, len(self.outputs)))) != matters).any():
            matters = more
        return self.outputs[:, matters]


def inverse_hessian(model: QuadraticModel, count: int, terms: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """In the decisions of `count` intervals, if the model is convex."""
    chain = _Chain(model, count, terms)
    if not (np.isfinite(chain.hessian.data).all() and np.isfinite(chain.moves.data).all()):
        return lambda slopes: np.nan * slopes
    outputs = chain.needed()
    kept, free = np.append(outputs, chain.decisions), outputs.size
    links = sparse.eye_array(free, kept.size) - chain.moves[outputs.ravel()][:, kept]
    system = sparse.block_array([[chain.hessian[kept][:, kept], links.T], [links, None]], format="csr")

    # Each output is eliminated by its own equation, and each multiplier by its output's. Those pivots are 1.
    steps = np.repeat(np.arange(len(outputs)), outputs.shape[1])
    opens = np.repeat(model.firsts[:count], chain.decisions.shape[1])
    order = np.argsort(-np.concatenate([steps, opens - 0.5, steps - 0.25]), kind="stable")
    partners = np.concatenate([kept.size + np.arange(free), np.arange(free, kept.size), np.arange(free)])
    try:
        factors = splu(
            system[partners[order]][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0, options=dict(SymmetricMode=True)
        )
    except RuntimeError:  # A pivot is 0.
        return None
    places = np.argsort(order)[free : kept.size]
    if not ((factors.U.diagonal()[factors.perm_c[places]] > 0).all() and (factors.perm_r == factors.perm_c).all()):
        return None

    def times(slopes: np.ndarray) -> np.ndarray:
        right, step = np.zeros(order.size), np.zeros_like(slopes)
        right[places] = slopes[:count].ravel()
        step[:count] = factors.solve(right)[places].reshape(count, -1)
        return step

    return times
