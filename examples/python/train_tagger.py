"""Learns a tagger's transition table from padded batches, by the gradient of the likelihood.

That gradient is how often each pair of tags follows each other in the data, less how often the model expects it to.
"""

import mrflp
import numpy as np

TAGS, LONGEST, BATCH = 6, 20, 128
RATE, BATCHES = 8.0, 60
random = np.random.default_rng(0)
FOLLOWS = random.dirichlet(np.full(TAGS, 0.2), TAGS)
CELLS = np.arange(BATCH * LONGEST).reshape(BATCH, LONGEST)
EDGES = np.stack([CELLS[:, :-1].ravel(), CELLS[:, 1:].ravel()], 1)


def batch() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each word's costs as a network might give them, the true tags, and where the sentences have words."""
    tags = np.empty((BATCH, LONGEST), int)
    tags[:, 0] = random.integers(TAGS, size=BATCH)
    for word in range(1, LONGEST):
        tags[:, word] = (random.random((BATCH, 1)) > FOLLOWS[tags[:, word - 1], :-1].cumsum(1)).sum(1)
    costs = -1.5 * (1.5 * np.eye(TAGS)[tags] + random.normal(size=(BATCH, LONGEST, TAGS)))
    return costs, tags, np.arange(LONGEST) < random.integers(5, LONGEST + 1, (BATCH, 1))


def model(costs: np.ndarray, table: np.ndarray, mask: np.ndarray) -> mrflp.Model:
    return mrflp.grid(costs, table, steps=[(0, 1)], mask=mask)


def main() -> None:
    table = np.zeros((TAGS, TAGS))
    for _ in range(BATCHES):
        costs, tags, mask = batch()
        seen = np.zeros_like(table)
        np.add.at(seen, (tags[:, :-1][mask[:, 1:]], tags[:, 1:][mask[:, 1:]]), 1)
        expected = mrflp.marginals(model(costs, table, mask)).edge_marginals(EDGES).sum(0)
        table -= RATE * (seen - expected) / seen.sum()

    costs, tags, mask = batch()
    for name, own in {"without transitions": np.zeros_like(table), "with the learned table": table}.items():
        solution = mrflp.solve(model(costs, own, mask))
        print(f"{name}: {np.mean(solution.labels != tags, where=mask):.1%} wrong")


if __name__ == "__main__":
    main()
