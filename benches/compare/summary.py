"""The table of all races, from the tables of each."""

import re
import statistics

from harness import ROOT, Bench, table

# The section, its heading, what is raced, the peer, and the columns of the peer's time and of mrflp's.
RACES = (
    ("cuts", "two-labels-against-pymaxflow", "Images and volumes with two labels, to a proof", "PyMaxflow", 1, 2),
    ("forms", "two-labels-in-other-forms", "The same under a mask, and as lists of edges", "PyMaxflow", 1, 2),
    ("roof", "repelling-edges", "Two labels with repelling edges, to the LP optimum", "thinqpbo's flow", 3, 1),
    ("race", "more-labels-against-graph-cuts", "Images with 6 to 256 labels, to a gap of 1e-3", "gco", 1, 2),
    ("vision", "other-pairwise-costs", "Tables, label sets, seams and convex costs", "gco or PyMaxflow", 1, 2),
    ("tiles", "small-tiles", "Tiles of 16x16 to 64x64 pixels", "gco", 1, 2),
    ("shapes", "chains-batches-masks-and-soft-labels", "Chains, batches, masks and soft labels", "NumPy or gco", 2, 3),
    ("counts", "large-factors", "Tracking, matching and label costs", "HiGHS, pylibmgm or gco", 2, 3),
    ("lp", "public-models-against-highs", "Public LPs that take HiGHS over a second, to 1e-6", "HiGHS", 2, 1),
    ("exact", "exact-mode-against-toulbar2", "Proofs that take either over half a second", "toulbar2", 2, 1),
    ("answers", "lists", "Lists of the best protein designs", "toulbar2", 2, 3),
    ("networks", "bayesian-networks", "One posterior of a Bayesian network", "pyAgrum", 1, 2),
    ("marginals", "marginals", "All exact marginals of a public model", "pyAgrum", 3, 2),
)


def first_table(page: str, section: str) -> list[list[str]]:
    """Its rows, without the header."""
    lines = page.split(f"<!-- {section} -->")[1].split("\n|", 1)[1].split("\n\n")[0].split("\n<!--")[0].splitlines()
    return [line[2:-2].split(" | ") for line in lines[2:]]


def seconds(cell: str) -> float | None:
    """A run that did not finish counts at its limit. One that failed has no time."""
    found = re.fullmatch(r"(?:over )?([\d.]+(?:e[+-]\d+)?)", cell)
    return float(found[1]) if found else None


def summary(_: Bench) -> str:
    page = (ROOT / "docs/measurements.md").read_text(encoding="utf-8")

    def row(heading: str, task: str, peer: str, ratios: list[float]) -> list[object]:
        lost = f"{sum(ratio < 1 for ratio in ratios)} of {len(ratios)}"
        return [f"[{task}](measurements.md#{heading})", peer, statistics.geometric_mean(ratios), min(ratios), lost]

    rows = []
    for section, heading, task, peer, theirs, own in RACES:
        # Some rows set mrflp beside itself.
        races = [cells for cells in first_table(page, section) if cells[1] not in ("mrflp without them", "one solve")]
        times = [(seconds(cells[theirs]), seconds(cells[own])) for cells in races]
        rows.append(row(heading, task, peer, [theirs / own for theirs, own in times if theirs and own]))
    ratio = float(first_table(page, "grid")[1][2])
    rows.append(row("the-random-grid-against-pdlp", "The paper's random grid, to a gap of 1e-4", "PDLP", [ratio]))
    return table("Race | Peer | Times sooner, geometric mean | At worst | Lost", rows)
