"""Give a trained PA-GNN precoder more features without changing its output, to train it further.

python -m benchmarks.widen NARROW WIDE.safetensors --width 96
"""

import argparse
import copy
from dataclasses import replace
from pathlib import Path

import torch

from pagnn_lightning.checkpoints.saved import Saved, read_saved
from pagnn_lightning.policies import PAGNNPrecoder


def widened(narrow: Saved, width: int) -> Saved:
    """The new features start at random, and the old ones give them no weight."""
    wide = replace(narrow, record=copy.deepcopy(narrow.record))
    arguments = wide.policy_config["init_args"]
    added, arguments["width"] = width - arguments["width"], width
    torch.manual_seed(0)
    weights = PAGNNPrecoder(**arguments).state_dict()
    for name, old in narrow.weights.items():
        new = weights[name]
        if old.ndim == 0:
            new.copy_(old)
        elif old.shape[1:] == new.shape[1:]:
            new[: len(old)] = old
        else:  # A linear map of one or more parts, each of which grew. The SRS, if any, is first.
            parts = (new.shape[1] - old.shape[1]) // added
            srs, *hidden = old.tensor_split([-n * (width - added) for n in range(parts, 0, -1)], 1)
            padded = [torch.nn.functional.pad(part, (0, added)) for part in hidden]
            new[: len(old)] = torch.cat([srs, *padded], 1)
    return replace(wide, weights=weights)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("narrow", type=Path)
    parser.add_argument("wide", type=Path)
    parser.add_argument("--width", type=int, required=True)
    options = parser.parse_args()
    widened(read_saved(options.narrow, "precoding"), options.width).export(options.wide)
