"""Cleans up a classifier's softmax with its image: the best labels, and soft ones.

    python refine_softmax.py [IMAGE.npy SOFTMAX.npy]

The image has the shape (H, W, 3) and the softmax (H, W, L). Without them it draws a scene and a noisy classifier.
"""

import sys

import mrflp
import numpy as np

# Long steps reach across a blot of wrong labels, as a fully connected CRF does.
STEPS = [step for length in (1, 3, 9) for step in ((length, 0), (0, length), (length, length), (length, -length))]
WEIGHT = 0.3


def scene(side: int = 128, classes: int = 5) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An image, a softmax that errs in blots, and the true labels."""
    random = np.random.default_rng(0)
    places = np.indices((side, side)).transpose(1, 2, 0)
    truth = np.linalg.norm(places[:, :, None] - random.random((15, 2)) * side, axis=-1).argmin(-1) % classes
    image = random.random((classes, 3))[truth] + random.normal(0, 0.03, (side, side, 3))
    blots = random.normal(size=(side // 4, side // 4, classes)).repeat(4, 0).repeat(4, 1)
    scores = np.exp(1.5 * np.eye(classes)[truth] + blots)
    return image, scores / scores.sum(-1, keepdims=True), truth


def main() -> None:
    image, softmax, truth = (np.load(sys.argv[1]), np.load(sys.argv[2]), None) if len(sys.argv) == 3 else scene()
    weights = mrflp.contrast_weights(image, WEIGHT, steps=STEPS)
    model = mrflp.grid(-np.log(np.maximum(softmax, 1e-12)), weights=weights, steps=STEPS)
    hard = mrflp.solve(model, gap=1e-3)
    soft = mrflp.marginals(model, method="bp", bounds=False)
    assert hard.labels is not None and soft.node_marginals is not None
    print(f"hard labels in {hard.seconds:.2f} s, within {hard.energy / hard.lower_bound - 1:.2%} of the best energy")
    print(f"soft labels in {soft.seconds:.2f} s; {np.mean(soft.node_marginals.max(-1) < 0.9):.1%} are in doubt")
    if truth is None:
        np.save("labels.npy", hard.labels)
        np.save("marginals.npy", soft.node_marginals)
        print("wrote labels.npy and marginals.npy")
        return
    found = {"softmax": softmax.argmax(-1), "hard": hard.labels, "soft": soft.node_marginals.argmax(-1)}
    for name, labels in found.items():
        print(f"{name}: {np.mean(labels != truth):.1%} wrong")


if __name__ == "__main__":
    main()
