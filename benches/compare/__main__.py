"""Runs mrflp beside its peers and rewrites the tables of the manual.

    pip install . -r benches/requirements.txt
    python benches/compare MODELS [--only grid lp ...]

MODELS is searched for model files; evidence that lies beside one is used. The stereo pairs are those in its
folders tsukuba, venus and teddy. All of it takes about an hour.
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

from harness import ROOT, Bench
from sections import SECTIONS

PAGES = {"ranks": "mpi.md", "summary": "performance.md", "limits": "performance.md", "traffic": "performance.md"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", type=Path)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--page", type=Path, help="where the tables go, in place of the manual")
    options = parser.parse_args()
    subprocess.run(["cargo", "build", "--release", "--workspace", "--quiet"], cwd=ROOT, check=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.models, Path(scratch))
        for name in options.only:
            text = f"<!-- {name} -->\n{SECTIONS[name](bench)}\n<!-- end -->"
            print(text, flush=True)
            path = options.page or ROOT / "docs" / PAGES.get(name, "measurements.md")
            page = path.read_text(encoding="utf-8")
            old = re.search(f"<!-- {name} -->.*?<!-- end -->", page, re.DOTALL)
            draft = path.with_suffix(".draft")
            draft.write_text(page.replace(old[0], text) if old else f"{page}\n{text}\n", encoding="utf-8")
            draft.replace(path)


if __name__ == "__main__":
    main()
