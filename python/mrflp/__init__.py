"""Inference in discrete Markov random fields, with bounds that are true whenever a run stops.

    lower_bound <= LP optimum <= lp_upper_bound <= energy of the labels

Costs are minimised and ``inf`` forbids. Build a model with `grid`, `graph` or `read`; then call `solve`.
"""

from ._answers import Labellings, MinMarginals, best, min_marginals
from ._compare import Comparison, compare
from ._costs import AllDifferent, Count, CountPerLabel, Linear, Potts, Quadratic, RobustPotts, Sparse, Weighted
from ._files import read, write
from ._graph import graph
from ._grid import contrast_weights, grid, grid_steps
from ._kernels import Transport, entropic_transport, project_simplex, transport
from ._model import Model
from ._native import VERSION as __version__
from ._queries import MarginalMap, Samples, marginal_map, sample
from ._results import Marginals, Progress, Projection, Solution
from ._solve import marginals, project, solve
from ._verify import Verdict, verify

__all__ = [
    "AllDifferent",
    "Comparison",
    "Count",
    "CountPerLabel",
    "Labellings",
    "Linear",
    "MarginalMap",
    "Marginals",
    "MinMarginals",
    "Model",
    "Potts",
    "Progress",
    "Projection",
    "Quadratic",
    "RobustPotts",
    "Samples",
    "Solution",
    "Sparse",
    "Transport",
    "Verdict",
    "Weighted",
    "__version__",
    "best",
    "compare",
    "contrast_weights",
    "entropic_transport",
    "graph",
    "grid",
    "grid_steps",
    "marginal_map",
    "marginals",
    "min_marginals",
    "project",
    "project_simplex",
    "read",
    "sample",
    "solve",
    "transport",
    "verify",
    "write",
]

# Pickles then name the public package, and outlive any change to its private modules.
for _class in filter(lambda entry: isinstance(entry, type), map(globals().get, __all__)):
    _class.__module__ = __name__
