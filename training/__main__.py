"""Train the network of `segment`, and write its weights.

    uv run --group training python -m training ../shared/data

It is seeded and uses one core. Another processor rounds differently, and gives a network that is
as good but not the same. All other labelled images are tests: benchmarks/bench_segmentation.py.
"""

import argparse
import time
from pathlib import Path

import cv2
import numpy as np
import torch
from torch.nn import functional

from training import crops, generated, labelled
from training.model import Network

WEIGHTS = Path(__file__).parents[1] / "src/napari_microprep/filters/segmentation/weights.npz"
STEPS, BATCH, RATE = 20_000, 12, 3e-3
SHARES = {
    "dsb_grey": 14,
    "dsb_colour": 14,
    "nuinsseg": 11,
    "tnbc": 10,
    "particles": 13,
    "embryos": 5,
    "side_view": 3,
    "trees": 2,
    "tissue": 7,
    "fluorescence": 5,
    "palms": 5,
    "orchard": 2,
    "empty": 9,
}
"""Of the crops, in per cent."""


def scenes(data, rng, count):
    """The labelled scenes of each kind, and `count` or more of each generated kind."""
    found = {
        name: list(
            labelled.outlined(data / "training" / name, has_merged=name in ("nuinsseg", "tnbc"))
        )
        for name in ("dsb_grey", "dsb_colour", "nuinsseg", "tnbc", "particles")
    }
    found["tnbc"] += labelled.outlined(data / "labelled/tnbc", has_merged=True)
    found["embryos"] = list(labelled.embryo_views(data / "volumes"))
    found["trees"] = list(labelled.town_trees(data / "labelled/trees"))
    for kind in SHARES:
        if kind not in found:
            found[kind] = [
                getattr(generated, kind)(rng) for _ in range(count * (1 + 2 * (kind == "empty")))
            ]
    return found


def batches(data, rng, count):
    """Endless inputs and targets."""
    pools = scenes(data, rng, count)
    letterings = [generated.lettering(rng) for _ in range(count)]
    every = [(kind, scene) for kind, pool in pools.items() for scene in pool]
    # A scene with more objects has more to teach.
    worth = {kind: np.sqrt([s.count + 4 for s in pool]) for kind, pool in pools.items()}
    chances = np.concatenate([SHARES[kind] * w / w.sum() for kind, w in worth.items()]).cumsum()
    while True:
        picks = np.searchsorted(chances, rng.random(BATCH) * chances[-1])
        inputs, targets = zip(
            *(crops.example(rng, *every[i], letterings) for i in picks), strict=True
        )
        yield (
            torch.from_numpy(np.stack(inputs)).permute(0, 3, 1, 2),
            torch.from_numpy(np.stack(targets)),
        )


def losses(logits, offsets, targets):
    """Cross-entropy of the foreground, and the error of the offsets inside the objects."""
    foreground = functional.binary_cross_entropy_with_logits(logits, targets[:, 0], targets[:, 3])
    errors = functional.smooth_l1_loss(offsets, targets[:, 1:3], reduction="none", beta=0.5)
    return torch.stack([foreground, 0.3 * (errors.sum(1) * targets[:, 4]).mean()])


def train(data, steps, path):
    """Muon for the inner kernels and AdamW for the rest, with a rate that falls to 0."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    network = Network()
    inner = [layer.weight for layer in list(network.children())[1:-1]]
    others = [p for p in network.parameters() if not any(p is each for each in inner)]
    optimisers = [
        torch.optim.Muon(inner, RATE, weight_decay=0.1, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, RATE, weight_decay=0.01, fused=True),
    ]
    examples, recent = batches(data, np.random.default_rng(0), steps // 32), []
    for step, (inputs, targets) in zip(range(1, steps + 1), examples, strict=False):
        with torch.autocast("cpu", torch.bfloat16):
            logits, offsets = network(inputs)
        loss = losses(logits, offsets, targets)
        loss.sum().backward()
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = RATE * min(step / 100, 1 - step / steps)
            optimiser.step()
            optimiser.zero_grad()
        recent.append(loss.detach().numpy())
        if step % 500 == 0 or step == steps:
            print(step, np.mean(recent, 0).round(4), f"{time.process_time():.0f} s", flush=True)
            recent.clear()
            network.save(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="holds the folders training, labelled and volumes")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--weights", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    train(arguments.data, arguments.steps, arguments.weights)
