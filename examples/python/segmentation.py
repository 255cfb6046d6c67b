"""Splits an image into a few colours, and shows where the relaxation is fractional. Writes segmentation.png.

python segmentation.py [IMAGE] [--colours 4] [--smoothness 0.28]
"""

import argparse

import mrflp
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

Reals = NDArray[np.float64]


def noisy_wheel() -> tuple[Reals, Reals]:
    """Six coloured sectors under heavy noise, and their colours."""
    palette = 0.5 + 0.45 * np.cos(np.arange(6)[:, None] * np.pi / 3 - [0, 2.1, 4.2])
    y, x = np.mgrid[-1:1:96j, -1:1:96j]
    sectors = (np.arctan2(y, x) + np.pi + 0.8 * np.hypot(x, y)) // (np.pi / 3) % 6
    return palette[sectors.astype(int)] + np.random.default_rng(1).normal(scale=0.8, size=(96, 96, 3)), palette


def distances(image: Reals, palette: Reals) -> Reals:
    lengths: Reals = np.linalg.norm(image[..., None, :] - palette, axis=-1)
    return lengths


def main_colours(image: Reals, count: int) -> Reals:
    """A few rounds of k-means on a sample of the pixels."""
    pixels = np.random.default_rng(0).choice(image.reshape(-1, 3), 5000)
    palette = pixels[:count].copy()
    for _ in range(20):
        nearest = distances(pixels, palette).argmin(-1)
        for colour in np.unique(nearest):
            palette[colour] = pixels[nearest == colour].mean(0)
    return palette


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?")
    parser.add_argument("--colours", type=int, default=4)
    parser.add_argument("--smoothness", type=float, default=0.28)
    options = parser.parse_args()
    if options.image:
        image = np.asarray(Image.open(options.image).convert("RGB"), np.float64) / 255
        palette = main_colours(image, options.colours)
    else:
        image, palette = noisy_wheel()

    model = mrflp.grid(distances(image, palette), mrflp.Potts(), weights=options.smoothness)
    solution = mrflp.solve(model, gap=1e-7, time_limit=60)
    print(solution)
    assert solution.labels is not None and solution.node_marginals is not None

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    pictures = {
        "Input": image.clip(0, 1),
        "Labelling": palette[solution.labels],
        "Where the relaxation is fractional": 1 - solution.node_marginals.max(-1),
    }
    for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(picture, cmap="Greys", vmin=0, vmax=0.7, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("segmentation.png", dpi=90)


if __name__ == "__main__":
    main()
