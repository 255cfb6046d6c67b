"""The tables of the manual that race against graph cuts."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import images
import moves
import mrflp
import peers
import tables
from harness import Bench, isolated, paragraphs, probe, solve, table
from harness import mrflp as command
from images import Run, run_graph_cuts, run_mrflp, run_strokes
from skimage import data

LONG_RUN = 10  # seconds; a peer that takes longer runs once


def median_run(runs: Sequence[Run]) -> Run:
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def in_turns(runs: int, *measures: Callable[[], Run]) -> list[Run]:
    """For each measure, the run with the median time. They take turns, so that a slow spell hits them alike."""
    rounds = [[measure() for measure in measures] for _ in range(runs)]
    return [median_run(column) for column in zip(*rounds, strict=True)]


def cuts(_: Bench) -> str:
    rows, ratios = [], []
    for name, make in images.TWO_LABELS.items():
        scene = make()
        peer, own = in_turns(5, partial(isolated, run_graph_cuts, scene), partial(isolated, run_mrflp, scene, 1e-9))
        assert own["optimal"] and own["energy"] == peer["energy"]
        ratios.append(peer["seconds"] / own["seconds"])
        rows.append([name, peer["seconds"], own["seconds"], ratios[-1], own["bytes"]])
    header = "Image | PyMaxflow, s | mrflp, s | Times sooner | Bytes a label"
    return paragraphs(table(header, rows), f"Geometric mean: {statistics.geometric_mean(ratios):.1f} times sooner.")


def edits(_: Bench) -> str:
    rows = []
    for labels, strength, runs in (2, 400, 9), (8, 100, 3):
        scene = images.by_colour(data.retina(), labels, strength)
        for name, draw in ("12 of a brush", images.brush_strokes), ("400 scattered", images.scattered_strokes):
            cold, warm = isolated(run_strokes, scene, draw, runs)
            rows.append([labels, name, cold, warm, warm / cold])
    return table("Labels | Strokes | Cold, s | Warm, s | Warm over cold", rows)


def volumes(_: Bench) -> str:
    shapes = [(96, 96, 96), (207, 207, 207), (256, 512, 512)]
    runs = in_turns(3, *(partial(isolated, run_mrflp, images.blobs(shape), 1e-9) for shape in shapes[:2]))
    runs.append(isolated(run_mrflp, images.blobs(shapes[2]), 1e-9))
    assert all(run["optimal"] for run in runs)
    megabytes = [
        2e-6 * depth * height * width * run["bytes"] for (depth, height, width), run in zip(shapes, runs, strict=True)
    ]
    rows = [
        ["x".join(map(str, shape)), run["seconds"], run["seconds"] / runs[0]["seconds"], size, size / megabytes[0]]
        for shape, run, size in zip(shapes, runs, megabytes, strict=True)
    ]
    return table("Noisy volume | Seconds | Over the first | MB | Over the first", rows)


def roof(bench: Bench) -> str:
    rows = []
    for instance in bench.instances:
        path = bench.scratch / "binary.LG"
        if (
            '"max_labels":2,' not in (facts := command("info", instance.path, "--json"))
            or '"max_arity":2,' not in facts
        ):
            continue
        own = solve(instance.path, "--gap", 1e-9, runs=5)
        if own["labels_optimal"] or '"forbids_tuples":true' in facts:
            continue
        command("convert", instance.path, path)
        theirs = statistics.median(peers.qpbo(path) for _ in range(5))
        rows.append([instance.name, 1e3 * own["seconds_to_gap"], 1e3 * own["seconds"], 1e3 * theirs])
    return table("Model | mrflp to the LP optimum, ms | With its labelling, ms | thinqpbo, ms", rows)


def race(bench: Bench) -> str:
    scenes = ((name, make()) for name, make in images.many_labels(bench.models).items())
    return race_all(((name, scene, 1e-3, partial(run_graph_cuts, scene)) for name, scene in scenes), 1e-4)


def vision(bench: Bench) -> str:
    tasks = ((name, make()) for name, make in tables.tasks(bench.models).items())
    return race_all(((name, task, task.gap, partial(moves.run_peer, task)) for name, task in tasks), 5e-3)


def race_all(entries: Iterable[tuple[str, images.Source, float, Callable[[], Run]]], within: float) -> str:
    """Each entry has a name, a model, its gap and its peer. mrflp is level `within` that share of the peer's energy."""
    rows, sooner, level = [], [], []
    for name, scene, gap, peer in entries:
        peers_runs = [isolated(peer)]
        energy, own_runs = peers_runs[0]["energy"], []
        for turn in range(3):
            own_runs.append(isolated(run_mrflp, scene, gap, 1, energy, within))
            if turn < 2 and peers_runs[0]["seconds"] < LONG_RUN:
                peers_runs.append(isolated(peer))
        theirs, own = statistics.median(run["seconds"] for run in peers_runs), median_run(own_runs)
        assert own["gap"] <= gap
        sooner.append(theirs / own["seconds"])
        level.append(theirs / own["level"])
        excess = f"{own['energy'] / energy - 1:+.2%}"
        rows.append([name, theirs, own["seconds"], sooner[-1], level[-1] or "never", excess, own["bytes"]])
    header = "Model | Graph cuts, s | mrflp, s | Times sooner | Level, times sooner | Energy | Bytes a label"
    means = [statistics.geometric_mean(ratios) if all(ratios) else 0 for ratios in (sooner, level)]
    return paragraphs(table(header, rows), "Geometric means: {:.1f} times sooner, and level {:.1f}.".format(*means))


def finer(bench: Bench) -> str:
    rows = []
    for name, make in images.many_labels(bench.models).items():
        if name.startswith(("Teddy", "Motorcycle")):
            run = partial(isolated, run_mrflp, make())
            one, two = in_turns(7, partial(run, 1e-3, 1), partial(run, 1e-3, 2))
            assert (one["energy"], one["gap"]) == (two["energy"], two["gap"])
            fine, rough = run(1e-4), one["seconds"]
            assert fine["gap"] <= 1e-4
            rows.append([name, rough / two["seconds"], fine["seconds"] / rough, fine["bytes"]])
    return table("Model | Speed-up on two threads | Time to 1e-4 over that to 1e-3 | Bytes a label at 1e-4", rows)


def traffic(bench: Bench) -> str:
    rows, path = [], bench.scratch / "scene.mrf"
    for name, make in images.many_labels(bench.models).items():
        mrflp.write(path, make().model())
        rates, peak = probe("traffic", path), probe("machine", 1)["bytes"]
        shares = [f"{rates[phase] / peak:.0%}" if phase in rates else "-" for phase in ("ascent", "primal_dual")]
        rows.append([name, *shares])
    return table("Share of one core's bandwidth | Block ascent | Primal-dual", rows)


def certificates(bench: Bench) -> str:
    rows, path = [], bench.scratch / "answer.cert"
    scenes = [(name, make, 1e-9) for name, make in images.TWO_LABELS.items()][:2]
    for name, make, gap in scenes + [(name, make, 1e-3) for name, make in images.many_labels(bench.models).items()]:
        scene = make()
        run = partial(isolated, images.run_certified, scene, gap)
        plain, saved = in_turns(5, partial(run, None), partial(run, path))
        shares = [saved["seconds"] / plain["seconds"] - 1, saved["checking"] / plain["seconds"]]
        rows.append([name, plain["seconds"], *shares, path.stat().st_size / scene.costs.size])
    return table("Model | Solve, s | Saving | Checking | Bytes a label", rows)
