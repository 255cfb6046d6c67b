"""The code in the manual and the examples runs."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty checkout but for its small models, with the command on the path."""
    shutil.copytree(ROOT / "examples/models", tmp_path / "examples/models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/certificates.md"])
def test_pages(page, folder):
    code = blocks((ROOT / page).read_text(encoding="utf-8"), "python")
    assert code
    subprocess.run([sys.executable, "-c", "\n".join(code)], check=True)


def test_each_part_of_the_guide_runs_by_itself(folder):
    opening, *parts = (ROOT / "docs/guide.md").read_text(encoding="utf-8").split("\n## ")
    assert len(parts) >= 5
    for part in parts:
        subprocess.run([sys.executable, "-c", "\n".join(blocks(opening + part, "python"))], check=True)
        for script in blocks(part, "sh"):
            subprocess.run(["sh", "-ec", script], check=True)


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("crates/*/README.md")]:
        for path, anchor in re.findall(r"\]\((?!https:)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path, anchor)


def test_the_package_installs_the_command():
    command = Path(sysconfig.get_path("scripts")) / "mrflp"
    report = subprocess.check_output([command, "solve", ROOT / "examples/models/channels.cfn"], text=True)
    shown = blocks((ROOT / "README.md").read_text(encoding="utf-8"), "text")[0]
    # The time and the last digits of the bound vary.
    assert [line for line in shown.splitlines() if not line.startswith(("status", "gap"))] == [
        line for line in report.splitlines() if not line.startswith(("status", "gap"))
    ]
    assert [subprocess.run([command, *words]).returncode for words in (["solve", "none.uai"], ["solve"])] == [1, 2]


def run_example(name, folder, *arguments):
    command = [sys.executable, ROOT / "examples/python" / f"{name}.py", *arguments]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("name", ["stereo", "segmentation", "photomontage", "max_cut", "track_cells", "verify"])
def test_examples_with_their_defaults(name, tmp_path):
    assert "status='converged'" in run_example(name, tmp_path)


def test_points_are_matched_and_cells_tracked(tmp_path):
    assert int(re.search(r"(\d+)% are right", run_example("match_points", tmp_path))[1]) > 90
    np.save(tmp_path / "cells.npy", [[0, 0, 0], [1, 0, 1], [1, 30, 30], [2, 1, 1], [2, -1, 1]])
    assert "4 of 5 detections are cells" in run_example("track_cells", tmp_path, "cells.npy")
    assert sorted(np.load(tmp_path / "links.npy").tolist()) == [[0, 1], [1, 3], [1, 4]]


def test_a_design_library_agrees_with_its_substitutions(tmp_path):
    assert "12 sequences, which are proved the best" in run_example("design_library", tmp_path)
    assert "exact costs" in run_example(
        "design_library", tmp_path, ROOT / "examples/models/channels.cfn", "--distance=1"
    )
    energies = np.loadtxt(tmp_path / "library.csv", delimiter=",", skiprows=1, usecols=0)
    costs = np.loadtxt(tmp_path / "substitutions.csv", delimiter=",", skiprows=1, usecols=3)
    assert costs.min() == energies[1] - energies[0]


def test_a_diagnosis_follows_its_findings(tmp_path):
    assert "battery=flat" in run_example("diagnose", tmp_path).splitlines()[-1]
    report = run_example("diagnose", tmp_path, "--causes", "battery", "--findings", "lights=dark")
    # 0.03 * 0.9 of 0.9 * 0.01 + 0.07 * 0.05 + 0.03 * 0.9
    assert re.search(r"battery=flat +0.030 +0.684", report)


def test_max_cut_reads_weights_under_a_header(tmp_path):
    (tmp_path / "graph.txt").write_text("3 3\n1 2 2\n2 3 0.5\n1 3 -1\n")
    assert "a cut of 2.5; no cut has more than 2.5" in run_example("max_cut", tmp_path, "graph.txt")


def test_learning_lowers_the_loss_and_cleans_new_pictures(tmp_path):
    report = run_example("learn_crf", tmp_path)
    losses, wrong = (list(map(float, re.findall(pattern, report))) for pattern in (r"loss +([\d.]+)", r"([\d.]+)%"))
    assert losses == sorted(losses, reverse=True)
    assert wrong[1] < wrong[0] / 2


def test_stereo_finds_a_known_shift(tmp_path):
    left = np.random.default_rng(0).integers(256, size=(20, 40, 3), dtype=np.uint8)
    Image.fromarray(left).save(tmp_path / "left.png")
    Image.fromarray(np.roll(left, -3, 1)).save(tmp_path / "right.png")
    run_example("stereo", tmp_path, "left.png", "right.png")
    assert (np.asarray(Image.open(tmp_path / "disparity.png")) == 3 * 17).all()


@pytest.mark.parametrize("background", ["transparent", "white", "photo"])
def test_segmentation_follows_strokes(background, tmp_path):
    y, x = np.mgrid[:50, :60]
    disc = np.hypot(y - 25, x - 30) < 15
    noise = np.random.default_rng(0).normal(0, 12, (50, 60, 3))
    photo = (np.where(disc[..., None], [190, 150, 60], [70, 110, 140]) + noise).astype(np.uint8)
    strokes = {"transparent": 0 * photo, "white": 0 * photo + 255, "photo": photo}[background]
    strokes = np.dstack([strokes, np.full((50, 60), 0 if background == "transparent" else 255, np.uint8)])
    strokes[23:27, 20:40], strokes[2:5, 5:55] = [255, 0, 0, 255], [0, 0, 255, 255]
    Image.fromarray(photo).save(tmp_path / "photo.png")
    Image.fromarray(strokes).save(tmp_path / "strokes.png")
    assert "labels_optimal=True" in run_example("segmentation", tmp_path, "photo.png", "strokes.png")
    assert ((np.asarray(Image.open(tmp_path / "regions.png"))[..., 0] == 255) == disc).all()


def test_photomontage_finds_the_offsets_and_goes_round_what_moved(tmp_path):
    scene = np.random.default_rng(0).integers(256, size=(50, 100, 3), dtype=np.uint8)
    left, right = scene[:46, :65].copy(), scene[4:, 35:].copy()
    left[20:30, 55:], right[5:12, :9] = 0, 0
    Image.fromarray(left).save(tmp_path / "left.png")
    Image.fromarray(right).save(tmp_path / "right.png")
    assert "status='converged'" in run_example("photomontage", tmp_path, "left.png", "right.png")
    montage = np.asarray(Image.open(tmp_path / "montage.png"))
    assert (montage[4:46, :, :3] == scene[4:46]).all() and montage[0, -1, 3] == 0


def test_photomontage_keeps_what_strokes_mark(tmp_path):
    scene = np.random.default_rng(0).integers(256, size=(40, 60, 3), dtype=np.uint8)
    wanted = scene.copy()
    for name, place in ("a", np.s_[5:15, 5:20]), ("b", np.s_[22:35, 30:50]):
        photo, strokes = scene.copy(), np.full_like(scene, 255)
        photo[place] = wanted[place] = 255 - scene[place]
        strokes[place][2:-2, 2:-2] = 0
        Image.fromarray(photo).save(tmp_path / f"{name}.png")
        Image.fromarray(strokes).save(tmp_path / f"keep-{name}.png")
    run_example("photomontage", tmp_path, "a.png", "b.png", "--keep", "keep-a.png", "keep-b.png")
    assert (np.asarray(Image.open(tmp_path / "montage.png"))[..., :3] == wanted).all()


@pytest.mark.parametrize("name", ["refine_softmax", "train_tagger"])
def test_a_model_mends_what_a_classifier_gets_wrong(name, tmp_path):
    alone, *others = map(float, re.findall(r"([\d.]+)% wrong", run_example(name, tmp_path)))
    assert others and max(others) < 0.75 * alone
