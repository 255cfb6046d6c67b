"""One function per table of the manual."""

import json
import math
import statistics
from collections.abc import Callable
from functools import partial

import answers
import counts
import forms
import inference
import labellings
import networks
import numpy as np
import peers
import races
import ranks
import shapes
import summary
from harness import BINARIES, Bench, isolated, medians, output, paragraphs, probe, solve, table
from harness import mrflp as command

LIMIT = 30


def grid(bench: Bench) -> str:
    seconds, value = isolated(peers.pdlp, bench.paper_grid("LG"), 1e-4)
    rows: list[list[object]] = [["PDLP, its own 1e-4", seconds, "", f"about {value:.1f}, no bound", ""]]
    for gap in ("1e-4", "1e-6"):
        run = solve(bench.paper_grid(), "--gap", gap)
        own, bounds = run["seconds_to_gap"], f"{run['lower_bound']:.2f} to {run['lp_upper_bound']:.2f}"
        rows.append([f"mrflp, certified {gap}", own, seconds / own, bounds, run["megabytes"]])
    return table("Run | Seconds | Times sooner | LP optimum | MB", rows)


def lp(bench: Bench) -> str:
    rows, ratios, missed, text = [], [], [], bench.scratch / "model.LG"
    for instance in bench.instances:
        run = solve(instance.path, "--gap", 1e-6, "--time-limit", LIMIT)
        missed += [instance.name] * (run["status"] not in ("converged", "infeasible"))
        command("convert", instance.path, text)
        seconds, method, optimum = isolated(peers.highs, text, 10) if run["status"] != "infeasible" else (0.0, "", 0.0)
        if seconds > 1:
            assert not abs(optimum - run["lower_bound"]) > 1e-4 * max(1, abs(optimum)), (
                instance.name,
                optimum,
                run["lower_bound"],
            )
            ratios.append(seconds / run["seconds"])
            at_least = "over " * (method == "none")
            rows.append(
                [
                    instance.name,
                    run["seconds"],
                    f"{at_least}{seconds:.1f}",
                    method,
                    f"{at_least}{ratios[-1]:.1f}",
                ]
            )
    mean = statistics.geometric_mean(ratios) if ratios else math.nan
    misses = f"{len(missed)} miss 1e-6 in {LIMIT} s" + "".join(f", {name}" for name in missed)
    summary = f"Geometric mean: {mean:.0f} times sooner. Of all {len(bench.instances)} models, {misses}."
    return paragraphs(table("Model | mrflp, s | HiGHS, s | Its fastest method | Times sooner", rows), summary)


def projection(bench: Bench) -> str:
    runs = {f"Random grid, {gap}": [probe("projection", bench.paper_grid(), gap)] for gap in ("1e-4", "1e-6")}
    every = [
        probe("projection", instance.path, 1e-6)
        for instance in bench.instances
        if solve(instance.path, "--gap", 1e-6, "--time-limit", LIMIT, runs=1)["status"] == "converged"
    ]
    runs["All models together, 1e-6"] = every
    slow = [run for run in every if run["solve"] > 0.1]
    runs["The highest share among those over 0.1 s"] = sorted(
        slow, key=lambda run: (run["primal"] + run["dual"]) / run["solve"]
    )[-1:]
    shares = [
        [
            name,
            *(
                f"{sum(run[side] for run in group) / sum(run['solve'] for run in group):.1%}"
                for side in ("primal", "dual")
            ),
        ]
        for name, group in runs.items()
        if group
    ]
    times = probe("gradient", bench.paper_grid())
    steps = {
        "Smoothed gradient": "gradient",
        "Primal projection of `auto`'s point": "warm",
        "Primal projection with mass on every label": "dense",
    }
    once = [[name, 1e3 * times[key]] for name, key in steps.items()]
    return paragraphs(
        table("Share of the solve | Primal projection | Dual projection", shares),
        table("Once on the random grid | ms", once),
    )


def transport(bench: Bench) -> str:
    rng, path, rows = np.random.default_rng(0), bench.scratch / "problems.npy", []

    def problems(count: int, side: int, planar: bool) -> peers.Reals:
        points, data = rng.random((2, count, side, 2)), rng.random((count, side + 2, side))
        if planar:
            data[:, :-2] = ((points[0, :, :, None] - points[1, :, None]) ** 2).sum(-1)
        data[:, -2:] /= data[:, -2:].sum(-1, keepdims=True)
        return data

    def theirs(data: peers.Reals) -> float:
        return peers.emd(data)[0] / len(data)

    def ours(count: int) -> float:
        return float(probe("transport", path)["seconds"] / count)

    for side, count in ((16, 500), (64, 100), (256, 15)):
        for kind in ("uniform", "squared distances"):
            np.save(path, data := problems(count, side, kind != "uniform"))
            assert math.isclose(probe("transport", path)["cost"], peers.emd(data)[1], rel_tol=1e-9)
            fixed, total, own = medians(
                21, partial(theirs, problems(500, 2, False)), partial(theirs, data), partial(ours, count)
            )
            rows.append([side, kind, 1e6 * own, 1e6 * (total - fixed), (total - fixed) / own])
    return table("Points a side | Costs | transport-lp, µs | POT less its fixed cost, µs | Times faster", rows)


def threads(bench: Bench) -> str:
    potts = bench.generate("potts", "512x512", 16)
    work: dict[str, Callable[[int], float]] = {
        "Plain loop, multiply-adds in registers": lambda count: 1 / probe("machine", count)["operations"],
        "Plain loop, streaming memory": lambda count: 1 / probe("machine", count)["bytes"],
        "Block ascent, random grid": lambda count: probe("sweep", bench.paper_grid(), count)["seconds"],
        "Block ascent, 512x512 Potts, 16 labels": lambda count: probe("sweep", potts, count)["seconds"],
        "Whole solve, random grid": lambda count: solve(bench.paper_grid(), runs=1, threads=count)["seconds"],
        "Whole solve, that Potts grid to 1e-3": lambda count: solve(potts, "--gap", 1e-3, runs=1, threads=count)[
            "seconds"
        ],
    }
    times = {name: medians(3, partial(measure, 1), partial(measure, 2)) for name, measure in work.items()}
    return table("Work | Speed-up on two threads", [[name, one / two] for name, (one, two) in times.items()])


def growth(bench: Bench) -> str:
    small, large = (solve(bench.generate("random-grid", size, 4), runs=1) for size in ("256x256", "810x810"))
    measures = {"Random grid, 256x256 to 810x810: seconds to 1e-4": "seconds_to_gap", "The same: MB": "megabytes"}
    rows = [[name, small[key], large[key], large[key] / small[key]] for name, key in measures.items()]

    def sweep(kind: str, labels: int) -> float:
        return float(1e3 * probe("sweep", bench.generate(kind, "256x256", labels), 1)["seconds"])

    for kind in ("potts", "linear"):
        few, many = medians(3, partial(sweep, kind, 16), partial(sweep, kind, 160))
        rows.append([f"256x256 {kind}, 16 to 160 labels: ms per block-ascent iteration", few, many, many / few])
    run = solve(bench.generate("potts", "256x256x64", 8), "--gap", 1e-3, "--time-limit", 600, runs=1, threads=2)
    volume = (
        f"A 256x256x64 Potts volume with 8 labels reaches a gap of {run['gap']:.1e} in {run['seconds']:.0f} s "
        f"on two threads, in {run['megabytes'] / 1e3:.1f} GB."
    )
    return paragraphs(table("Measure | Small | Large | Ratio", rows), volume)


def reading(bench: Bench) -> str:
    path = bench.paper_grid("uai")
    ours, theirs = medians(3, lambda: probe("read", path)["seconds"], lambda: isolated(peers.toulbar2, path, 0)[0])
    return table(
        "File | mrflp, s | toulbar2, s",
        [[f"Random grid as UAI, {path.stat().st_size / 1e6:.0f} MB", ours, theirs]],
    )


def limits(bench: Bench) -> str:
    """Bytes and operations per edge are counted from the kernels, as docs/performance.md explains."""
    peak, edges = probe("machine", 1), 2 * 255 * 256
    sweep = probe("sweep", bench.generate("potts", "256x256", 16), 1)["seconds"]
    kernels = [
        ("Primal-dual, 4x4 tables", probe("iteration", bench.paper_grid())["seconds"], 450, 290, 1),
        ("Dense grid, 4x4 tables, from the cache", probe("dense", bench.paper_grid())["seconds"], 460, 230, 1),
        ("Block ascent, Potts, 16 labels", sweep, 1250, 200, 2),
    ]
    cut = probe("cut", 1024)
    kernels += [
        (f"Cut: {name}", cut[phase] * edges / cut["edges"], moved, operations, width)
        for name, phase, moved, operations, width in (
            ("loading the network", "load", 32, 8, 2),
            ("the bound", "bound", 28, 32, 2),
            ("the energy", "energy", 20, 8, 2),
        )
    ]
    rows = [
        [
            name,
            1e9 * seconds / edges,
            moved,
            f"{moved * edges / seconds / peak['bytes']:.0%}",
            operations,
            f"{width * operations * edges / seconds / peak['operations']:.0%}",
        ]
        for name, seconds, moved, operations, width in kernels
    ]
    machine = (
        f"One core streams {peak['bytes'] / 1e9:.1f} GB/s and peaks at {peak['operations'] / 1e9:.0f} `f32` GFLOP/s."
    )
    header = "Iteration | ns per edge | Bytes per edge | Of bandwidth | Operations per edge | Of vector peak"
    return paragraphs(machine, table(header, rows))


def overrun(bench: Bench) -> str:
    """The suite of limits by the clock."""
    runs = [json.loads(line) for line in output(BINARIES / "overrun", 2_000_000, 3).splitlines()]
    late = sorted((run for run in runs if run["late"] > 0), key=lambda run: run["late"])
    summary = (
        f"Of {len(runs)} runs, {sum(not run['ran'] for run in runs)} were refused and {len(late)} passed their limit,"
        f" by {late[len(late) // 2]['late']:.2f} s in the median. The latest:"
    )
    rows = [[run["case"], run["limit"], run["late"]] for run in reversed(late[-3:])]
    return paragraphs(summary, table("Shape, kind and task | Limit, s | Overrun, s", rows))


SECTIONS: dict[str, Callable[[Bench], str]] = {
    section.__name__: section
    for section in (
        grid,
        lp,
        races.cuts,
        forms.forms,
        forms.tiles,
        races.edits,
        races.volumes,
        races.roof,
        races.race,
        races.vision,
        races.finer,
        races.certificates,
        shapes.shapes,
        shapes.ratios,
        counts.counts,
        answers.answers,
        networks.networks,
        networks.wide,
        projection,
        transport,
        threads,
        growth,
        reading,
        overrun,
        limits,
        races.traffic,
        labellings.default,
        labellings.tighten,
        labellings.exact,
        inference.marginals,
        inference.strips,
        ranks.ranks,
        summary.summary,
    )
}
