"""A callback that the ranks load by class path, to tell the test what each of them saw."""

import os
import time
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Callback


class Spy(Callback):
    def __init__(self):
        self.samples = []

    def on_train_start(self, trainer, module):
        Path(f"pid-{trainer.global_rank}").write_text(str(os.getpid()))

    def on_train_batch_start(self, trainer, module, batch, index):
        self.samples += batch.observation.srs[:, 0, 0, 0].tolist()

    def on_train_end(self, trainer, module):
        seen = {"samples": self.samples, "weights": module.state_dict()}
        torch.save(seen, f"rank-{trainer.global_rank}.pt")


class TracingSpy(Spy):
    """Has the rank compile without generating code, and note each graph in a file."""

    def setup(self, trainer, module, stage):
        def backend(graph, inputs):
            with Path(f"graphs-{trainer.global_rank}").open("a") as file:
                file.write("graph\n")
            return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

        torch.compile = partial(torch.compile, backend=backend)


class SlowUntilRequeued(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        time.sleep(0 if os.environ.get("SLURM_RESTART_COUNT") else 1)
