"""mrflp-mpi on this machine's loopback address, and what follows from that for a cluster."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import BINARIES, MEASURE_MEMORY, ROOT, Bench, Report, output, paragraphs, probe, table

# It must be MPICH's. Among several libraries, MPICC and MPIEXEC in the environment choose it.
MPIEXEC = os.environ.get("MPIEXEC", "mpiexec")
# What a wrong label costs beside the noise, and the weight of the edges.
CLEAR, FAINT = (0.3, 0.25), (0.15, 0.17)
LABELS = 8
SIDE = 96
RUNS = 7
# The volume of the estimate, and a slow interconnect for it.
LARGE_SIDE, LARGE_RANKS = 1024, 64
BYTES_PER_SECOND, LATENCY = 1e9, 20e-6


def noisy_volume(bench: Bench, shape: tuple[int, int, int], signal: float) -> Path:
    """Smooth regions some 20 voxels across, under uniform noise from 0 to 1."""
    path, rng = bench.scratch / f"volume-{shape[0]}.npy", np.random.default_rng(0)
    z, y, x = np.indices(shape) / 11
    regions = (2 * (np.sin(z + np.sin(y)) + np.sin(y + np.cos(x)) + np.sin(x))).astype(int) % LABELS
    costs = rng.random((*shape, LABELS), np.float32) + signal * (regions[..., None] != np.arange(LABELS))
    np.save(path, costs.astype(np.float32))
    return path


def solve_on(ranks: int, path: Path, weight: float) -> Report:
    """The report, with the peak memory of the largest rank."""
    words = [sys.executable, "-c", MEASURE_MEMORY, MPIEXEC, "-hosts", "127.0.0.1", "-n", ranks]
    words += [
        BINARIES / "mrflp-mpi",
        "solve",
        path,
        "--pairwise",
        "potts",
        "--weight",
        weight,
        "--threads",
        1,
        "--json",
    ]
    run = subprocess.run([str(word) for word in words], check=True, capture_output=True, text=True)
    report: Report = json.loads(run.stdout)
    assert report["status"] == "converged"
    return report | {"bytes": int(run.stderr.split()[-1]) * 1024}


def medians_by_ranks(path: Path, weight: float) -> dict[int, Report]:
    rounds = [{ranks: solve_on(ranks, path, weight) for ranks in (1, 2)} for _ in range(RUNS)]
    middle = {ranks: sorted((run[ranks] for run in rounds), key=lambda r: r["seconds"])[RUNS // 2] for ranks in (1, 2)}
    return middle | {4: solve_on(4, path, weight)}


def ranks(bench: Bench) -> str:
    output("cargo", "build", "--release", "--package", "mrf-mpi", "--features", "mpi", cwd=ROOT)
    image = bench.scratch / "noise.npy"
    np.save(image, np.random.default_rng(0).random((256, 256, 6), np.float32))
    clear, faint = (
        medians_by_ranks(noisy_volume(bench, (SIDE, SIDE, SIDE), signal), weight) for signal, weight in (CLEAR, FAINT)
    )
    rows = [
        [
            name,
            runs[1]["seconds"],
            runs[1]["seconds"] / runs[2]["seconds"],
            runs[1]["bytes"] / 1e6,
            f"{runs[4]['bytes'] / runs[1]['bytes']:.0%}",
        ]
        for name, runs in [
            ("Clear volume, 96x96x96", clear),
            ("Faint volume, 96x96x96", faint),
            ("Loose image, 256x256", medians_by_ranks(image, 0.375)),
        ]
    ]
    speeds = table("Model | One rank, s | Speed-up on two | One rank, MB | The largest of four", rows)

    # On 16 ranks its slabs are as thick as those of the estimate.
    thickness = LARGE_SIDE // LARGE_RANKS
    long_volume = noisy_volume(bench, (16 * thickness, SIDE, SIDE), FAINT[0])
    counts = {count: probe("slabs", long_volume, FAINT[1], count) for count in (1, 2, 4, 8, 16)}
    rows = [
        [count, run["iterations"], run["bytes"] / run["iterations"] / SIDE**2, run["calls"] / run["iterations"]]
        for count, run in counts.items()
    ]
    growth = table(
        "Ranks on 256x96x96 | Iterations | Bytes sent per iteration and voxel of a slice | Calls per iteration", rows
    )
    return paragraphs(speeds, growth, estimate(faint[2], counts[16], thickness))


def estimate(pair: Report, thin: Report, thickness: int) -> str:
    """From a run on two ranks, and the counts on slabs of this thickness."""
    own, held = thickness * LARGE_SIDE**2, (thickness + 3) * LARGE_SIDE**2
    nanoseconds = 1e9 * pair["seconds"] / pair["iterations"] / (SIDE**3 / 2)
    per_voxel = pair["bytes"] / ((SIDE // 2 + 3) * SIDE**2)
    work, sent = 1e-9 * nanoseconds * own * thin["iterations"], thin["bytes"] * (LARGE_SIDE / SIDE) ** 2
    rows = [
        ["Computing, s", f"{nanoseconds:.0f} ns x 16 slices x 1024^2 x {thin['iterations']} iterations", work],
        ["Memory, GB", f"{per_voxel:.0f} bytes x 19 slices x 1024^2", per_voxel * held / 1e9],
        ["Sent, GB", "The bytes on 16 ranks x (1024 / 96)^2", sent / 1e9],
        [
            "Sending, s",
            f"That at 1 GB/s, and {thin['calls']} calls at 20 µs",
            sent / BYTES_PER_SECOND + thin["calls"] * LATENCY,
        ],
    ]
    return table("Estimate for each of 64 ranks | From | Value", rows)
