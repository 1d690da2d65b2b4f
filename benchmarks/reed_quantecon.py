"""The model of good_and_bad_years.toml, by QuantEcon's backward induction: reed_quantecon.py NODES."""

import sys

import numpy as np
import quantecon
from scipy import sparse


def escapement(nodes):
    """What the rule leaves of a large stock in year 5."""
    stocks, (years, weights) = np.linspace(0, 12, nodes), np.polynomial.legendre.leggauss(20)
    after = np.outer(3 * stocks / (1 + stocks / 5), 1 + 0.3 * years) / stocks[1]
    below = np.minimum(after.astype(int), nodes - 2)
    share, rows = np.minimum(after - below, 1), np.repeat(np.arange(nodes), years.size)
    moves = sum(
        sparse.csr_matrix(((part * weights / 2).ravel(), (rows, (below + k).ravel())), (nodes, nodes))
        for k, part in enumerate([1 - share, share])
    )
    stock, left = np.tril_indices(nodes)
    process = quantecon.markov.DiscreteDP(stocks[stock] - stocks[left], moves[left], 0.9, stock, left)
    return stocks[quantecon.markov.backward_induction(process, 20)[1][5, -1]]


if __name__ == "__main__":
    print(escapement(int(sys.argv[1])))
