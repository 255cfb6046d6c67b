"""Runs the built programs and the peers, one at a time, and formats tables."""

import json
import multiprocessing
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[2]
BINARIES = ROOT / "target/release"
Report = dict[str, Any]
Result = TypeVar("Result")

# A child's peak memory starts at its parent's size, so a small process stands in between.
MEASURE_MEMORY = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"""


def output(*command: object, cwd: Path | None = None) -> str:
    return subprocess.run([str(word) for word in command], check=True, capture_output=True, text=True, cwd=cwd).stdout


def mrflp(*arguments: object) -> str:
    return output(BINARIES / "mrflp", *arguments)


def probe(*arguments: object) -> Report:
    return dict(json.loads(output(BINARIES / "probe", *arguments)))


def solve(model: Path, *flags: object, runs: int = 3, threads: int = 1, command: str = "solve") -> Report:
    """The report of the run with the median time, with its peak memory as `megabytes`."""
    reports = []
    for _ in range(runs):
        words = [
            sys.executable,
            "-c",
            MEASURE_MEMORY,
            BINARIES / "mrflp",
            command,
            model,
            "--json",
            "--threads",
            threads,
            *flags,
        ]
        run = subprocess.run([str(word) for word in words], check=True, capture_output=True, text=True)
        reports.append(json.loads(run.stdout) | {"megabytes": int(run.stderr.split()[-1]) * 1024 / 1e6})
    return dict(sorted(reports, key=lambda report: report["seconds"])[runs // 2])


def isolated(peer: Callable[..., Result], *arguments: object) -> Result:
    """Runs a peer in a fresh process: some keep global state, and two ship clashing libraries."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(peer, *arguments).result()


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(runs: int, *measures: Callable[[], float]) -> list[float]:
    """Takes the measures in turns, so that a slow spell of the machine hits them alike."""
    rounds = [[measure() for measure in measures] for _ in range(runs)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def paragraphs(*parts: str) -> str:
    return "\n\n".join(parts)


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value).replace("|", r"\|")

    lines = [f"| {' | '.join(map(cell, row))} |" for row in rows]
    return "\n".join([f"| {header} |", "|---" * (header.count("|") + 1) + "|", *lines])


@dataclass
class Instance:
    name: str
    source: Path
    evidence: Path | None
    path: Path
    """The model with its evidence, in the binary format."""

    def beside(self, suffix: str) -> Path:
        return self.source.with_name(re.sub(r"\.(gz|xz)$", "", self.source.name) + suffix)


@dataclass
class Bench:
    models: Path
    scratch: Path

    @cached_property
    def instances(self) -> list[Instance]:
        found = []
        for index, source in enumerate(sorted(self.models.rglob("*"))):
            if match := re.fullmatch(r"(.*)\.(uai|lg|wcsp|h5|mrf)(\.gz|\.xz)?", source.name, re.IGNORECASE):
                instance = Instance(match[1], source, None, self.scratch / f"{index}.mrf")
                instance.evidence = instance.beside(".evid") if instance.beside(".evid").exists() else None
                try:
                    mrflp(
                        "convert",
                        source,
                        instance.path,
                        *(["--evidence", instance.evidence] if instance.evidence else []),
                    )
                    found.append(instance)
                except subprocess.CalledProcessError as refusal:
                    print("left out:", refusal.stderr.strip(), file=sys.stderr)
        return found

    def generate(self, kind: str, size: str, labels: int, suffix: str = "mrf") -> Path:
        path = self.scratch / f"{kind}-{size}-{labels}.{suffix}"
        if not path.exists():
            mrflp("generate", kind, "--size", size, "--labels", labels, "--output", path)
        return path

    def paper_grid(self, suffix: str = "mrf") -> Path:
        return self.generate("random-grid", "256x256", 4, suffix)
