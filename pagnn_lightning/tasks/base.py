"""What all tasks share: the training step, the scores and the optimiser."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.training import Optimizer
from pagnn_lightning.policies.traits import decide
from pagnn_lightning.tasks.compiling import Compile, checked_compile
from pagnn_lightning.tasks.defaults import GRADIENT_CLIP
from pagnn_lightning.tasks.optimization import built_in_optimizer, check_optimizer, clip_gradients
from pagnn_lightning.tasks.rate_finder import let_search_go_on
from pagnn_lightning.tasks.scoring import ScoredModule, Scores


class Task(ScoredModule):
    """Trains and scores one policy. Declare ``quantities``, and define ``loss`` and ``scores``.

    A setting that is left as None follows from the policy's recipe, the data, and whether the
    weights are trained already. Unless the trainer sets a limit, gradients are clipped at 1.

    Args:
        policy: Any module. It is called with a batch's observation, and returns the decision: a
            tensor ``[sample, ...]``, or a dict or a dataclass of such tensors.
        learning_rate: The peak learning rate.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        optimizer: ``adam``, or ``muon`` for Muon on the hidden matrices and Adam on the rest.
        weight_decay: Adam's weight decay, as in AdamW. Muon has its own.
        momentum: The momentum of Muon.
        compile: Train through ``torch.compile``. ``auto`` does so where it pays and can be done.
    """

    learning_rate: float
    warmup_fraction: float
    weight_decay: float
    momentum: float

    def __init__(
        self,
        policy: nn.Module,
        learning_rate: float | None = None,
        warmup_fraction: float | None = None,
        optimizer: Optimizer | None = None,
        weight_decay: float | None = None,
        momentum: float | None = None,
        compile: Compile = False,
    ) -> None:
        super().__init__(policy, optimizer)
        self.compile_setting = checked_compile(compile)
        self._add_settings(learning_rate=learning_rate, warmup_fraction=warmup_fraction)
        self._add_settings(weight_decay=weight_decay, momentum=momentum)
        check_positive(learning_rate=self.learning_rate)
        check_range("warmup_fraction", self.warmup_fraction, 0, 1)
        check_optimizer(self.optimizer_name, self.weight_decay, self.momentum)
        self._batch: Batch | None = None  # The batch of the present step.

    # What a task defines

    def loss(self, batch: Any) -> Tensor:
        """Return the real scalar that training minimises. Each training step calls it.

        ``batch`` is the data module's :class:`.Batch`. ``self(batch.observation)`` gives the
        policy's decision, and ``batch.truth`` is what to compare that with.
        """
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch).")

    def scores(self, batch: Any, decision: Any) -> Mapping[str, Tensor | tuple[Tensor, ...]]:
        """Return each sample's value, real ``[sample]``, by the metrics' names in ``quantities``.

        It is called for each validation and test batch, with the policy's ``decision`` on it. A
        metric that is no plain mean, such as a ratio of two means, gets a tuple of such tensors.
        """
        raise NotImplementedError(f"{type(self).__name__} must define scores(batch, decision).")

    def scores_of_users(self, batch: Any, decision: Any) -> Scores:
        """Optionally return scores ``[sample, user]`` by their names, for a test to keep."""
        return {}

    def baseline_scores(self, batch: Any, observation: Any) -> Scores:
        """Optionally return a simple method's score ``[sample]`` by name, for a test to compare."""
        return {}

    def observe(self, batch: Any) -> Any:
        """Return the policy's input for a batch, which by default is its observation.

        Override it to change what the policy sees, in training and in tests alike.
        """
        return batch.input_for(self.policy)

    def forward(self, observation: Any) -> Any:
        return decide(self.policy, observation)

    # The steps

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        with self._working_on(batch):
            loss = self.loss(batch)
        self._log_loss(loss)
        return loss

    def validation_step(self, batch: Batch | None, batch_idx: int) -> None:
        if batch is None:  # The set has too few samples to give this rank any more.
            return
        observation = self.observe(batch)
        decision = self(observation)
        with self._working_on(batch):
            scores = self._add_to_metrics(self.scores(batch, decision))
        if self.trainer.testing:
            of_users = self.scores_of_users(batch, decision)
            self._keep_test_scores(scores, of_users, self.baseline_scores(batch, observation))

    def test_step(self, batch: Batch | None, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Any:
        """The policy's decision on a batch, or on a bare observation, for ``Trainer.predict``."""
        if batch is None:
            return None
        return self(self.observe(batch) if isinstance(batch, Batch) else batch)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Within a step, ``self(batch.observation)`` goes through :meth:`observe`, as tests do."""
        batch = self._batch
        if batch is not None and args and args[0] is batch.observation:
            with self._working_on(None):  # In case that ``observe`` itself calls the task.
                args = self.observe(batch), *args[1:]
        return super().__call__(*args, **kwargs)

    @contextmanager
    def _working_on(self, batch: Batch | None) -> Iterator[None]:
        earlier, self._batch = self._batch, batch
        try:
            yield
        finally:
            self._batch = earlier

    @torch.compiler.disable  # The compiler fails inside Lightning's ``log``.
    def _log_loss(self, loss: Tensor) -> None:
        if self._is_searching() and loss <= 0:
            let_search_go_on(self.trainer)
        self.log("train/loss", loss, batch_size=1)
        # With prog_bar=True, Lightning would wait for the device on every step to read it.
        every = self.trainer.log_every_n_steps
        if every and (self.global_step + 1) % every == 0:
            self.trainer.progress_bar_metrics["train/loss"] = loss.item()

    # The optimiser

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        """Build the optimiser. An override replaces the :class:`WarmupDecay` schedule too."""
        if not list(self.policy.parameters()):
            return None
        name, rate = self.optimizer_name, float(self.learning_rate)
        decay, momentum = self.weight_decay, self.momentum
        return built_in_optimizer(name, self.policy, rate, decay, momentum, self.trainer)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip at the trainer's ``gradient_clip_val``, or at 1 if it has none. 0 turns it off."""
        limit = GRADIENT_CLIP if gradient_clip_val is None else gradient_clip_val
        if limit > 0:
            scaler = getattr(self.trainer.precision_plugin, "scaler", None)
            clip_gradients(optimizer, limit, gradient_clip_algorithm == "value", scaler)
