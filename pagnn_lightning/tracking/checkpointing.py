"""Saving checkpoints, and stopping all ranks together on a signal or a non-finite loss."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import NonFiniteError
from pagnn_lightning.inference.saved import RECORD_KEY
from pagnn_lightning.tracking.run import BEST
from pagnn_lightning.tracking.stopping import Stopped, StopRequest

# Steps between looks at the losses and at the other ranks. Each look makes the host wait.
CHECK_STEPS = 5


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning drafts in the temporary folder, and a move between file systems is not atomic."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as draft, draft.open("wb") as file:
            torch.save(checkpoint, file)


class BestCheckpoint(ModelCheckpoint):
    """Keeps ``best.ckpt``. Set ``dirpath`` before fitting."""

    def __init__(self, monitor: str, mode: str) -> None:
        super().__init__(
            filename=Path(BEST).stem,
            monitor=monitor,
            mode=mode,
            enable_version_counter=False,
            save_on_train_epoch_end=False,
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go by the file beside the run, not by stored paths: the folder may have moved."""
        path, score = Path(str(self.dirpath), BEST), state_dict["best_model_score"]
        if score is not None and path.exists():
            self.best_model_path = self.kth_best_model_path = str(path)
            self.best_model_score = self.kth_value = score
            self.best_k_models = {str(path): score}


class Lifeline(Checkpoint):
    """Keeps ``last.ckpt`` recent and finite, and ends the run when it has to.

    Args:
        every_steps: Steps between saves. It also saves after each validation and on a stop.
        stop: Tells whether this rank got a signal.

    Attributes:
        path: Where to save. Only the first rank's counts.
        record: What each checkpoint says about its run.
    """

    def __init__(self, every_steps: int, stop: StopRequest) -> None:
        self.every_steps = every_steps
        self.stop = stop
        self.path = Path()
        self.record: dict[str, Any] = {}
        self._unchecked: list[tuple[int, Tensor]] = []  # Each loss, after its step.
        self._agreed_signal = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop.listen()
        # Lightning tells the ranks on every step whether its own handler has seen a SIGTERM. It
        # never does here, and there is no public way to turn that broadcast off.
        vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = lambda: None

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop.listen()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop.listen()

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        # Not straight after the save: Lightning logs a step's loss after its last hook.
        self._stop_if_agreed()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        is_accumulating = (batch_idx + 1) % trainer.accumulate_grad_batches > 0
        if outputs:
            self._unchecked.append((step + is_accumulating, outputs["loss"]))
        if is_accumulating:
            return
        # This also makes Lightning validate the last step, which no interval may have landed on.
        trainer.should_stop |= step >= trainer.max_steps
        # A resume skips a validation that was due, so then the save waits for it to end.
        validates = trainer.enable_validation and (
            trainer.should_stop or (batch_idx + 1) % (trainer.val_check_batch or math.inf) == 0
        )
        is_due = trainer.should_stop or step % self.every_steps == 0
        stops_alone = self.stop.number and trainer.world_size == 1
        if validates or is_due or stops_alone or step % CHECK_STEPS == 0:
            self._agree(trainer)
        if not validates and (is_due or self._agreed_signal):
            self._save(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._save(trainer, pl_module)
            self._stop_if_agreed()

    def on_validation_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.state.fn != "fit":
            self.on_test_batch_end(trainer)

    def on_test_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._agree(trainer)
        self._stop_if_agreed()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[RECORD_KEY] = dict(self.record)  # The task adds the rest.

    def _agree(self, trainer: Trainer) -> None:
        """Let every rank know what any of them has met."""
        failed = (step for step, loss in self._unchecked if not math.isfinite(loss))
        self._agreed_signal, diverged = self.stop.number, next(failed, 0)
        self._unchecked = []
        if trainer.world_size > 1:
            flags = torch.tensor([self.stop.number, diverged], device=trainer.strategy.root_device)
            self._agreed_signal, diverged = trainer.strategy.reduce(flags, reduce_op="max").tolist()
        if diverged:
            raise _diverged("The loss is", diverged)

    def _save(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finite = all(tensor.isfinite().all() for tensor in pl_module.state_dict().values())
        if not trainer.strategy.reduce_boolean_decision(finite):
            raise _diverged("The weights are", trainer.global_step)
        trainer.save_checkpoint(self.path, weights_only=False)

    def _stop_if_agreed(self) -> None:
        if self._agreed_signal:
            raise Stopped(self._agreed_signal)


def _diverged(subject: str, step: int) -> NonFiniteError:
    return NonFiniteError(
        f"{subject} not finite at step {step}, so training stopped; "
        "try a lower --model.learning_rate."
    )
