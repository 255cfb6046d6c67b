"""Questions to Bayesian networks: one target against pyAgrum, the best labelling, wide sums and marginal MAP."""

import gzip
import math
import statistics
import time
from functools import partial
from pathlib import Path
from typing import Any

import mrflp
import numpy as np
from harness import Bench, medians, paragraphs, seconds_of, table

RUNS = 5
QUESTIONS = 10
OBSERVATIONS = 5
SECONDS = 20
# Fitted to the scores of the UAI 2022 competition, to about 0.05.
LOG10_Z = {"or_chain_107": -11.56, "or_chain_140": -5.55, "or_chain_188": -12.33}
Question = tuple[str, dict[str, str]]


def questions(model: mrflp.Model) -> list[Question]:
    """Each has a target, and observations from one draw, so that they can occur together."""
    rng, asked = np.random.default_rng(0), []
    for draw in mrflp.sample(model, QUESTIONS).assignments or []:
        target, *observed = rng.permutation(list(draw))[: 1 + OBSERVATIONS].tolist()
        asked.append((target, {name: draw[name] for name in observed}))
    return asked


def by_pyagrum(network: Any, target: str, evidence: dict[str, str]) -> list[float]:
    import pyagrum

    engine = pyagrum.LazyPropagation(network)
    engine.setNumberOfThreads(1)
    engine.setEvidence(evidence)
    engine.setTargets({target})
    engine.makeInference()
    return list(engine.posterior(target).tolist())


def by_mrflp(model: mrflp.Model, target: str, evidence: dict[str, str]) -> list[float]:
    found = mrflp.marginals(model.with_evidence(evidence), targets=[target], threads=1)
    return list((found.posteriors or {})[target].values())


def race(path: Path, model: mrflp.Model) -> list[float] | None:
    """The mean milliseconds of a question on each side, and the largest difference. None if pyAgrum refuses it."""
    import pyagrum

    try:
        network = pyagrum.loadBN(str(path))
    except pyagrum.GumException:
        return None
    times, difference = [], 0.0
    for question in questions(model):
        sides = partial(by_pyagrum, network, *question), partial(by_mrflp, model, *question)
        difference = max(difference, float(np.abs(np.subtract(sides[0](), sides[1]())).max()))
        times.append(medians(RUNS, *(partial(seconds_of, side) for side in sides)))
    return [*(1e3 * np.mean(times, 0)).tolist(), difference]


def networks(bench: Bench) -> str:
    rows: list[list[object]] = []
    ratios = []
    for source in sorted(bench.models.rglob("*.bif.gz")):
        path = bench.scratch / source.stem
        path.write_bytes(gzip.decompress(source.read_bytes()))
        model = mrflp.read(path)
        row: list[object] = [path.stem, "refuses the file", "", "", ""]
        if found := race(path, model):
            ratios.append(found[0] / found[1])
            row[1:] = found[0], found[1], ratios[-1], f"{found[2]:.0e}"
        solve = partial(mrflp.solve, model, threads=1)
        rows.append([*row, medians(3, partial(seconds_of, solve))[0] if solve().labels_optimal else "unproved"])
    header = "Network | pyAgrum, ms | mrflp, ms | Times sooner | Largest difference | Best labelling, s"
    summary = f"That is {statistics.geometric_mean(ratios):.1f} times sooner in the geometric mean."
    return paragraphs(table(header, rows), summary)


def read_beside(source: Path) -> mrflp.Model:
    """With the evidence that lies beside it."""
    return mrflp.read(source, next(source.parent.glob(f"{source.name.partition('.')[0]}.*evid")))


def wide(bench: Bench) -> str:
    sums: list[list[object]] = []
    models = [(name, read_beside(path), SECONDS) for name in LOG10_Z for path in bench.models.rglob(f"{name}.*uai.gz")]
    models += [("1aho at 0.6", mrflp.read(path).scaled(1 / 0.6), 60) for path in bench.models.rglob("1aho.cfn.gz")]
    for name, model, seconds in models:
        found = mrflp.marginals(model, time_limit=seconds, threads=1)
        values = found.log_z_lower_bound, found.log_z, found.log_z_upper_bound
        sums.append([name, found.seconds, *(f"{value / math.log(10):.3f}" for value in values), LOG10_Z.get(name, "")])
    maxima: list[list[object]] = []
    for query in sorted(bench.models.rglob("*.uai.query")):
        model, variables = read_beside(query.with_suffix(".gz")), list(map(int, query.read_text().split()[1:]))
        start, best = time.perf_counter(), mrflp.marginal_map(model, variables, threads=1)
        energies = f"{best.energy_lower_bound:.3f}", f"{best.energy:.3f}"
        maxima.append([query.name.partition(".")[0], len(variables), time.perf_counter() - start, *energies])
    return paragraphs(
        table("Model | Seconds | log10 Z at least | Estimate | At most | Reference", sums),
        table("Marginal MAP | Variables asked for | Seconds | Lower bound | Energy", maxima),
    )
