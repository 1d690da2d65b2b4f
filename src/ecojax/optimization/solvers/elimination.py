"""The Newton step of a chain of steps that read earlier ones, by sparse elimination from the last step backwards.

That is the Riccati sweep for a state that also holds whatever later steps have still to read. How much that is depends
on the lags and the grid, so it is left to SuperLU. As in the sweep, the decisions' pivots show if the model is convex.
The work goes with the square of that state, so the elimination takes each cubic for its chord, and a few conjugate
gradients put that right.
"""

import copy
from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU, splu

from ecojax.optimization.transcription.delayed_shooting import TERMS
from ecojax.optimization.transcription.quadratic import QuadraticModel

Operator = Callable[[np.ndarray], np.ndarray]
_MOST_CORRECTIONS, _ENOUGH = 50, 1e-8


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    block, rows, columns = np.nonzero(blocks)
    count, height, width = blocks.shape
    places = block * height + rows, block * width + columns
    return sparse.csr_array((blocks[block, rows, columns], places), shape=(count * height, count * width))


def _selection(places: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return a matrix with a row for each weighted sum along the last axis. A negative place is of something fixed."""
    rows = np.broadcast_to(np.arange(places[..., 0].size).reshape(*places.shape[:-1], 1), places.shape)
    weights = np.broadcast_to(weights, places.shape)
    free = (places >= 0) & (weights != 0)
    return sparse.csr_array((weights[free], (rows[free], places[free])), shape=(places[..., 0].size, size))


class _Chain:
    """A quadratic model as sparse matrices, whose unknowns are each step's outputs and then the decisions.

    Attributes:
        moves: how the outputs follow from the unknowns before them.
    """

    def __init__(self, model: QuadraticModel, count: int) -> None:
        firsts, states, width = model.firsts[: count + 1], len(model.ending), model.slopes.shape[1]
        steps, outputs = int(firsts[-1]), model.jacobians.shape[1]
        self.intervals = np.repeat(np.arange(count), np.diff(firsts))
        self.outputs = np.arange(steps * outputs).reshape(steps, outputs)
        self.decisions = self.outputs.size + np.arange(count * width).reshape(count, width)
        size = self.outputs.size + self.decisions.size
        nodes = np.vstack([np.full(states, -1), self.outputs[:, :states]])

        sources, powers = model.sources[:steps, :, None], np.arange(TERMS)
        cubics = states + model.columns[:, None] + (outputs - states) // TERMS * powers
        own = np.hstack([nodes[:-1], self.decisions[self.intervals]])[:, :, None]
        read = np.hstack([np.where(powers == 0, own, -1), np.where(sources < 0, -1, sources * outputs + cubics)])
        weights = np.hstack([np.ones((*own.shape[:2], TERMS)), model.shares[:steps, :, None] ** powers])
        inputs = _selection(read, size, weights)
        moves = _block_diagonal(model.jacobians[:steps]) @ inputs
        hessian = inputs.T @ _block_diagonal(model.hessians[:steps]) @ inputs
        ends = [(model.closings[:count], nodes[firsts[1:]]), (model.openings[:count], nodes[firsts[:-1]])]
        ends = [(blocks, np.hstack([at, self.decisions])) for blocks, at in ends] + [(model.ending[None], nodes[-1:])]
        for blocks, places in ends:
            if blocks.any():
                hessian += (picked := _selection(places[..., None], size)).T @ _block_diagonal(blocks) @ picked
        hessian += sparse.diags_array(np.append(np.zeros(self.outputs.size), model.curvatures[:count]))

        moves.resize(size, size)
        self.moves, self.hessian, self.cubics = moves, hessian, self.outputs[:, states:].reshape(steps, TERMS, -1)

        # A term that reads no earlier step, such as a cubic's constant, is written out where it is read.
        is_plain = (np.arange(outputs) >= states) & ~model.jacobians[:steps, :, states + width :].any(axis=(0, 2))
        plain = self._only(self.outputs[:, is_plain])
        self._substitute(sparse.eye_array(size) - plain + plain @ moves)

    def _only(self, places: np.ndarray) -> sparse.dia_array:
        return sparse.diags_array(1.0 * np.isin(np.arange(self.moves.shape[0]), places))

    def _substitute(self, values: sparse.csr_array) -> None:
        self.moves, self.hessian = (self.moves @ values).tocsr(), (values.T @ self.hessian @ values).tocsr()

    def simplify(self, model: QuadraticModel) -> "_Chain":
        """Return a copy with a chord for each cubic of the states, and with the pressed decisions on their own."""
        places, pressed = model.places, self.decisions[model.pressed[: len(self.decisions)]]
        other, size, cubics = copy.copy(self), self.moves.shape[0], self.cubics[:, :, : places.size]
        rises = _selection(self.outputs[:, places, None], size) - self.moves[cubics[:, 0].ravel()]
        kept = sparse.eye_array(size) - self._only(np.append(cubics[:, 1:], pressed))
        other._substitute(kept + _selection(cubics[:, 1, :, None], size).T @ rises)
        other.hessian += self._only(pressed) @ sparse.diags_array(self.hessian.diagonal())
        return other

    def _by_output(self, sizes: np.ndarray) -> np.ndarray:
        return np.asarray((sizes[: self.outputs.size].reshape(self.outputs.shape) != 0).any(axis=0))

    def reduce(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the Hessian and the equations of the outputs that bear on the curvature. The cost so far does not."""
        matters, links = self._by_output(abs(self.hessian).sum(axis=0)), abs(self.moves[: self.outputs.size]).T
        while ((more := matters | self._by_output(links @ np.tile(1.0 * matters, len(self.outputs)))) != matters).any():
            matters = more
        kept = np.append(outputs := self.outputs[:, matters].ravel(), self.decisions)
        return self.hessian[kept][:, kept], sparse.eye_array(outputs.size, kept.size) - self.moves[outputs][:, kept]


def _factorise(matrix: sparse.csr_array) -> SuperLU:
    return splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, options=dict(SymmetricMode=True))


def _eliminate(chain: _Chain, firsts: np.ndarray) -> Operator | None:
    """Return the inverse of the Hessian in the decisions, if that is positive definite."""
    hessian, links = chain.reduce()
    system, (free, size) = sparse.block_array([[hessian, links.T], [links, None]], format="csr"), links.shape
    # Each output is eliminated by its own equation, and each multiplier by its output's. Those pivots are 1.
    steps = np.repeat(np.arange(len(chain.outputs)), free // len(chain.outputs))
    opens = np.repeat(firsts[: len(chain.decisions)], chain.decisions.shape[1])
    order = np.argsort(-np.concatenate([steps, opens - 0.5, steps - 0.25]), kind="stable")
    partners = np.concatenate([size + np.arange(free), np.arange(free, size), np.arange(free)])
    try:
        factors = _factorise(system[partners[order]][:, order])
    except RuntimeError:  # A pivot is 0.
        return None
    places = np.argsort(order)[free:size]
    if not ((factors.U.diagonal()[factors.perm_c[places]] > 0).all() and (factors.perm_r == factors.perm_c).all()):
        return None

    def inverse(slopes: np.ndarray) -> np.ndarray:
        right = np.zeros(order.size)
        right[places] = slopes
        return np.asarray(factors.solve(right)[places])

    return inverse


def _hessian_product(chain: _Chain) -> Operator:
    """Return the function that multiplies by the Hessian in the decisions."""
    hessian, links = chain.reduce()
    if not (free := links.shape[0]):
        return lambda move: hessian @ move
    factors, by_decisions = _factorise(links[:, :free]), links[:, free:]

    def product(move: np.ndarray) -> np.ndarray:
        turn = hessian @ np.append(-factors.solve(by_decisions @ move), move)
        return np.asarray(turn[free:] - by_decisions.T @ factors.solve(turn[:free], "T"))

    return product


def _conjugate_gradients(product: Operator, preconditioner: Operator, residual: np.ndarray) -> np.ndarray:
    """Solve by preconditioned conjugate gradients. Return NaN on meeting a direction that curves downwards."""
    found, direction = np.zeros_like(residual), preconditioner(residual)
    first = size = residual @ direction
    for _ in range(_MOST_CORRECTIONS):
        if size <= _ENOUGH * first:
            break
        if not (curvature := direction @ (turn := product(direction))) > 0:
            return np.nan * found
        found, residual = found + size / curvature * direction, residual - size / curvature * turn
        size, before = residual @ (preconditioned := preconditioner(residual)), size
        direction = preconditioned + size / before * direction
    return found


def inverse_hessian(model: QuadraticModel, count: int) -> Operator | None:
    """Return the inverse of the Hessian in the decisions of `count` intervals, if the model is convex."""
    chain = _Chain(model, count)
    if not (np.isfinite(chain.hessian.data).all() and np.isfinite(chain.moves.data).all()):
        return lambda slopes: np.nan * slopes
    if (preconditioner := _eliminate(chain.simplify(model), model.firsts)) is None:
        return None
    product = _hessian_product(chain)

    def inverse(slopes: np.ndarray) -> np.ndarray:
        step = np.zeros_like(slopes)
        step[:count] = _conjugate_gradients(product, preconditioner, slopes[:count].ravel()).reshape(count, -1)
        return step

    return inverse
