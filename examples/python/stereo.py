"""Disparities from a rectified stereo pair, written to disparity.png. Without arguments it makes up a scene.

python stereo.py [LEFT RIGHT] [--disparities 16]
"""

import argparse
import time

import mrflp
import numpy as np
from numpy.typing import NDArray
from PIL import Image

Pixels = NDArray[np.int16]


def match(left: Pixels, right: Pixels, disparities: int) -> mrflp.Solution:
    height, width, _ = left.shape
    costs = np.full((height, width, disparities), 60, np.int16)
    for d in range(min(disparities, width)):
        costs[:, d:, d] = np.minimum(60, np.einsum("yxc->yx", abs(left[:, d:] - right[:, : width - d])))
    return mrflp.solve(mrflp.grid(costs, mrflp.Potts(), weights=30))


def scene() -> tuple[Pixels, Pixels]:
    """A textured square that floats in front of a textured wall."""
    rng = np.random.default_rng(0)
    left, square = rng.integers(256, size=(120, 160, 3), dtype=np.int16), rng.integers(256, size=(60, 60, 3))
    right = np.roll(left, -3, axis=1)
    left[30:90, 50:110] = right[30:90, 41:101] = square
    return left, right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", help="the left and the right view")
    parser.add_argument("--disparities", type=int, default=16)
    options = parser.parse_args()
    views = [np.asarray(Image.open(path).convert("RGB"), np.int16) for path in options.images] or list(scene())
    if len(views) != 2 or views[0].shape != views[1].shape:
        parser.error("give two images of the same size")
    start = time.perf_counter()
    solution = match(views[0], views[1], options.disparities)
    print(solution, f"in {time.perf_counter() - start:.3f} s")
    assert solution.labels is not None
    Image.fromarray((solution.labels * 255 // max(options.disparities - 1, 1)).astype(np.uint8)).save("disparity.png")


if __name__ == "__main__":
    main()
