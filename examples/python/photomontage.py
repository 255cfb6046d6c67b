"""Stitches photographs along the seams that show least, and bounds how good any seams could be.

It writes montage.png, and sources.png with a colour for each photograph.

python photomontage.py [PHOTO PHOTO ...] [--keep STROKES STROKES ...] [--gap 0.01]

Photographs that are transparent in places, or that have strokes, must be aligned and of one size. Others are slid over
each other, in their order, to where they match best. --keep takes a picture for each photograph, transparent or white
but for strokes on what must come from that one.
"""

import argparse

import mrflp
import numpy as np
from numpy.typing import NDArray
from PIL import Image

Colours = NDArray[np.float32]
Mask = NDArray[np.bool_]

LEAST_OVERLAP = 0.1  # of the smaller photograph; less matches too easily
UNSEEN_MISFIT = 200  # what a seam pays at a pixel that one of its two photographs does not cover


def made_up_photographs() -> list[Colours]:
    """Three overlapping views of a wall, each with a ball somewhere else."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:90, :220]
    wall = rng.uniform(90, 220, (10, 12, 3))[y // 10, (x + 10 * (y // 10 % 2)) // 20]
    views = []
    for left, ball in (0, 80), (60, 140), (120, 132):
        view = np.where((np.hypot(y - 25 - left // 3, x - ball) < 9)[..., None], [200, 40, 40], wall)
        views.append((view[:, left : left + 100] + rng.normal(0, 2, (90, 100, 3))).astype(np.float32))
    return views


def best_offset(fixed: Colours, moved: Colours) -> NDArray[np.int64]:
    """Where the corner of one photograph lies in another when their overlap correlates best."""
    first, second = fixed.mean(-1, dtype=float), moved.mean(-1, dtype=float)
    size = tuple(np.add(first.shape, second.shape))

    def sums(one: NDArray[np.float64], other: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.fft.irfft2(np.fft.rfft2(one, size) * np.fft.rfft2(other, size).conj(), size)

    count = np.maximum(sums(first**0, second**0), 1)
    one, other = sums(first, second**0), sums(first**0, second)
    spreads = (sums(first**2, second**0) - one**2 / count) * (sums(first**0, second**2) - other**2 / count)
    match = (sums(first, second) - one * other / count) / np.sqrt(np.maximum(spreads, 1))
    match[count < LEAST_OVERLAP * min(first.size, second.size)] = -np.inf
    place = np.array(np.unravel_index(match.argmax(), size))
    return np.where(place < first.shape, place, place - size)


def slide(photographs: list[Colours]) -> tuple[Colours, Mask]:
    """The photographs on one canvas, as (H, W, L, 3), and which of them cover each pixel."""
    corners = np.cumsum([[0, 0], *map(best_offset, photographs, photographs[1:])], axis=0)
    corners -= corners.min(0)
    height, width = (corners + [photograph.shape[:2] for photograph in photographs]).max(0)
    layers = np.zeros((height, width, len(photographs), 3), np.float32)
    covers = np.zeros(layers.shape[:3], bool)
    for label, ((top, left), photograph) in enumerate(zip(corners, photographs, strict=True)):
        place = np.s_[top : top + len(photograph), left : left + photograph.shape[1], label]
        layers[place], covers[place] = photograph, True
    return layers, covers


def seam_model(layers: Colours, covers: Mask, allowed: Mask) -> mrflp.Model:
    """A seam between two photographs pays for how they differ on both its sides, and a little for its length."""
    labels = covers.shape[-1]
    misfits = np.stack([np.linalg.norm(layers - layers[:, :, [label]], axis=-1) for label in range(labels)], -1)
    misfits[~(covers[..., None] & covers[:, :, None])] = UNSEEN_MISFIT
    misfits[~covers.any(-1)] = 0
    misfits = np.round(misfits + 1) * (1 - np.eye(labels, dtype=np.float32))
    tables = [misfits[1:] + misfits[:-1], misfits[:, 1:] + misfits[:, :-1]]
    return mrflp.grid(np.where(allowed | ~allowed.any(-1, keepdims=True), 0, np.inf), tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", nargs="*")
    parser.add_argument("--keep", nargs="+", default=[], metavar="STROKES")
    parser.add_argument("--gap", type=float, default=0.01)
    options = parser.parse_args()
    if len(options.photos) == 1 or len(options.keep) not in (0, len(options.photos)):
        parser.error("it needs two or more photographs, and strokes for all of them or for none")
    try:
        pictures = [np.asarray(Image.open(path).convert("RGBA"), np.float32) for path in options.photos + options.keep]
    except OSError as cause:
        parser.error(str(cause))
    if options.keep or any(picture[..., 3].min() < 128 for picture in pictures):
        if len({picture.shape for picture in pictures}) > 1:
            parser.error("aligned photographs and their strokes must all have one size")
        photos, strokes = np.split(np.stack(pictures, 2), [len(options.photos)], axis=2)
        layers, covers = photos[..., :3], photos[..., 3] >= 128
        kept = (strokes[..., 3] >= 128) & (strokes[..., :3].min(-1) < 200) if options.keep else np.zeros_like(covers)
        allowed = np.where((kept & covers).any(-1, keepdims=True), kept & covers, covers)
    else:
        layers, covers = slide([picture[..., :3] for picture in pictures] or made_up_photographs())
        allowed = covers
    solution = mrflp.solve(seam_model(layers, covers, allowed), gap=options.gap, time_limit=120)
    print(solution)
    assert solution.labels is not None

    opacity = 255 * covers.any(-1, keepdims=True)
    tints = 128 + 110 * np.cos(2 * np.pi * solution.labels[..., None] / covers.shape[-1] + [0, 2.1, 4.2])
    montage = np.take_along_axis(layers, solution.labels[..., None, None], 2)[:, :, 0]
    for name, colours in ("montage.png", montage), ("sources.png", tints):
        Image.fromarray(np.concatenate([colours, opacity], -1).clip(0, 255).round().astype(np.uint8)).save(name)


if __name__ == "__main__":
    main()
