"""A general graph: splits the vertices in two so that the most edges are cut, with a proof.

python max_cut.py [EDGES]      # a text file with two vertex numbers per line; by default a random graph
"""

import sys

import mrflp
import numpy as np


def main() -> None:
    if len(sys.argv) > 1:
        edges = np.loadtxt(sys.argv[1], np.int64, usecols=(0, 1), ndmin=2, encoding="utf-8-sig")
    else:
        edges = np.argwhere(np.triu(np.random.default_rng(0).random((60, 60)) < 0.08, 1))
    edges = edges[edges[:, 0] != edges[:, 1]]
    # An edge that is not cut costs 1.
    model = mrflp.graph(np.zeros((edges.max() + 1, 2)), edges, mrflp.Potts(equal=1, unequal=0))
    for exact in (False, True):
        solution = mrflp.solve(model, exact=exact, time_limit=60)
        print(solution)
        cut, most = len(edges) - solution.energy, len(edges) - solution.energy_lower_bound
        print(f"cut {cut:.0f} of {len(edges)} edges; no cut has more than {most:.0f}")


if __name__ == "__main__":
    main()
