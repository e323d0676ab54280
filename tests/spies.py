"""Classes that tests name in flags, as a user names their own."""

import json
import os
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BaseFinetuning, BasePredictionWriter
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_info

from pagnn_lightning.policies import PAGNNPrecoder


class Witness(Callback):
    """Notes what a trainer does. `latest` is the one that was made last."""

    latest = None

    def __init__(self):
        Witness.latest = self
        self.samples, self.rates, self.gradients, self.validated = [], [], [], []
        self.batches, self.modes, self.loaders = [], {}, []

    def setup(self, trainer, task, stage):
        self.trainer, self.task = trainer, task

    def on_train_batch_start(self, trainer, task, batch, index):
        self.samples += batch.observation.srs[:, 0, 0, 0].tolist()
        self.modes["anomaly"] = torch.is_anomaly_enabled()
        self.modes["deterministic"] = torch.are_deterministic_algorithms_enabled()
        self.loaders.append(trainer.train_dataloader)

    def on_before_optimizer_step(self, trainer, task, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])

    def on_train_batch_end(self, trainer, task, outputs, batch, index):
        gradients = [
            weight.grad.flatten() for weight in task.parameters() if weight.grad is not None
        ]
        self.gradients.append(torch.cat(gradients) if gradients else None)

    def on_validation_end(self, trainer, task):
        self.validated.append("sanity" if trainer.sanity_checking else trainer.global_step)

    def on_validation_batch_end(self, trainer, task, outputs, *_):
        self.batches.append(trainer.state.stage.value)
        self.modes["inference"] = torch.is_inference_mode_enabled()

    on_test_batch_end = on_predict_batch_end = on_validation_batch_end


class Chatty(Callback):
    def on_train_start(self, trainer, task):
        rank_zero_info("A callback of my own speaks.")


class Dropping(PAGNNPrecoder):
    """Draws from the global generator on each step."""

    def transform(self, features, array):
        return super().transform(torch.dropout(features, 0.3, self.training), array)


class Unfreeze(BaseFinetuning):
    def freeze_before_training(self, task):
        self.freeze(task.policy.gnn[0], train_bn=False)
        self.first = task.policy.gnn[0].combine.weight.clone()

    def finetune_function(self, task, epoch, optimizer):
        if epoch == 1:
            self.was_frozen = torch.equal(self.first, task.policy.gnn[0].combine.weight)
            self.unfreeze_and_add_param_group(task.policy.gnn[0], optimizer)


class KeepPredictions(BasePredictionWriter):
    def write_on_epoch_end(self, trainer, task, predictions, batch_indices):
        torch.save(torch.cat(predictions), "predictions.pt")


class CountingIO(TorchCheckpointIO):
    saves = 0

    def save_checkpoint(self, *args, **kwargs):
        CountingIO.saves += 1
        super().save_checkpoint(*args, **kwargs)


def samples_in(batch) -> int:
    return len(batch.observation.srs)


def leave_a_note(trainer, task) -> None:
    Path("note.txt").write_text(str(trainer.global_step))


class Diary(Callback):
    """Keeps in each checkpoint the samples that its weights have seen, and how it was trained.

    The variable MISHAP, such as `SIGTERM 2`, makes something happen in that step of this process.
    """

    def __init__(self):
        self.samples, self.settings, self.steps = [], {}, 0

    def on_train_batch_start(self, trainer, task, batch, index):
        self.samples += batch.observation.srs[:, 0, 0, 0].real.double().tolist()
        self.settings = {
            "accumulate_grad_batches": trainer.accumulate_grad_batches,
            "batch_size": len(batch.observation.srs),
            "seed": trainer.datamodule.seed,
        }

    def on_before_optimizer_step(self, trainer, task, optimizer):
        self.steps += 1
        mishap, _, step = os.environ.get("MISHAP", "").partition(" ")
        if step == str(self.steps):
            if mishap == "NaN":
                next(task.parameters()).grad.fill_(torch.nan)
            else:
                signal.raise_signal(signal.Signals[mishap])

    def state_dict(self):
        return {"diary": json.dumps([self.samples, self.settings])}

    def load_state_dict(self, state):
        self.samples, self.settings = json.loads(state["diary"])
