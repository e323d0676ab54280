"""Saving a run's best and last checkpoints."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.numpy_numbers import load_safely
from pagnn_lightning.checkpoints.saved import RECORD_KEY
from pagnn_lightning.lightning_private import is_ending, offer_as_best
from pagnn_lightning.runs.record.folder import BEST, intact
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.runs.watchdog import Watchdog, diverged

HAS_ENDED = "has_ended"  # In the record: the training was over, perhaps before its last step.


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint beside its path and renames it, so that it is never half written.

    Lightning writes it in the temporary folder, and a move between file systems is not atomic.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()  # Writing to a file, torch would hide the OSError of a full disk.
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as draft:
            draft.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        return load_safely(path)


class BestCheckpoint(ModelCheckpoint):
    """Keeps ``best.ckpt``. Set ``dirpath`` before fitting.

    Attributes:
        starting_score: If set, the weights that training starts from compete, with this score.
    """

    def __init__(self, monitor: str, mode: str) -> None:
        super().__init__(
            filename=Path(BEST).stem,
            monitor=monitor,
            mode=mode,
            enable_version_counter=False,
            save_on_train_epoch_end=False,
        )
        self.starting_score: float | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        if self.starting_score is not None:
            offer_as_best(self, trainer, self.starting_score)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the best score from the ``best.ckpt`` in the run's folder, not from ``state_dict``.

        The folder may have moved, and that file may be newer than the resumed checkpoint.
        """
        path = Path(str(self.dirpath), BEST)
        if best := intact(path):
            score = best.training["callbacks"].get(self.state_key, state_dict)["best_model_score"]
            if score is not None:
                self.best_model_path = self.kth_best_model_path = str(path)
                self.best_model_score = self.kth_value = score
                self.best_k_models = {str(path): score}


class PeriodicCheckpoint(Watchdog, Checkpoint):
    """A watchdog that keeps ``last.ckpt`` recent and finite.

    Args:
        every_steps: Steps between saves. It also saves after each validation and on a stop.
        stop: Tells whether this rank got a signal.

    Attributes:
        path: Where to save. Only the first rank's counts.
        record: What each checkpoint says about its run.
    """

    def __init__(self, every_steps: int, stop: StopRequest) -> None:
        super().__init__(stop)
        self.every_steps = every_steps
        self.path = Path()
        self.record: dict[str, Any] = {}
        self._has_saved_the_end = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if is_ending(trainer) and not self._has_saved_the_end:  # A callback has just decided so.
            self.save(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        record = checkpoint.setdefault(RECORD_KEY, {})  # The task adds the rest.
        record |= self.record | {HAS_ENDED: is_ending(trainer)}

    def is_due(self, step: int) -> bool:
        return step % self.every_steps == 0

    def save(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finite = all(tensor.isfinite().all() for tensor in pl_module.state_dict().values())
        if not trainer.strategy.reduce_boolean_decision(finite):
            raise diverged("The weights are", trainer.global_step)
        trainer.save_checkpoint(self.path, weights_only=False)
        self._has_saved_the_end = is_ending(trainer)
