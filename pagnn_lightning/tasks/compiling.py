"""Training through ``torch.compile``: a task's whole loss, from the batch on, becomes one graph.

Only the training's steps are compiled. Validation, tests and checkpoints see the plain module.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.traits import is_real_network, method_of
from pagnn_lightning.tasks.defaults import LONG_RUN_STEPS
from pagnn_lightning.tasks.gradient_check import gradient_error

Compile = bool | Literal["auto"]
MAX_GRAPHS = 8  # Each takes up to a minute or two, so batches of further sizes run uncompiled.
# The compiler can get the gradient of complex operations wrong without an error, so the first steps
# are compared with plain ones. The second step is the first that may take sizes as inputs.
CHECKED_STEPS = 2
MAX_GRADIENT_ERROR = 0.03
MAX_MIXED_PRECISION_ERROR = 0.3
_NEEDLESS_WARNINGS = (
    "Torchinductor does not support .* complex",  # A loss's few such steps keep their own kernels.
    "`torch._prims_common.check` is deprecated",  # The compiler itself calls it.
)


def checked_compile(setting: Compile) -> Compile:
    if not (isinstance(setting, bool) or setting == "auto"):
        raise InputError(f"compile must be true, false or auto, but is {setting}.")
    return setting


class Compilation(Callback):
    """Puts a :class:`CompiledLoss` in the place of a task's ``loss`` for the time of a training.

    So a subclass's own ``training_step`` is compiled too, as far as it calls ``loss``.
    """

    def __init__(self) -> None:
        self._loss: CompiledLoss | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        setting = pl_module.compile_setting
        if setting is True or (setting == "auto" and _pays(pl_module)):
            rank_zero_info("The first step compiles the loss, which can take a minute or two.")
            self._loss = pl_module.loss = CompiledLoss(pl_module, is_required=setting is True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if self._loss and not self._loss.was_called:
            self._loss.refuse("its training step does not call the task's loss")

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._loss:
            del pl_module.loss
            self._loss = None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)


def _pays(task: Any) -> bool:
    """Whether ``auto`` compiles: a long training of a real network, on batches of one size."""
    data = task._data("fit")
    has_one_size = data is not None and not data.varies_size()
    return task.total_steps >= LONG_RUN_STEPS and is_real_network(task.policy) and has_one_size


class CompiledLoss:
    """A task's ``loss`` as one graph. The first call compiles it.

    A number that changes between batches, such as an SNR or the count of users, makes it compile
    once more, with that number as an input. A size that fixes a constant can't be an input, so
    each value of it has a graph of its own, up to ``MAX_GRAPHS``.

    Args:
        task: Its trainer is about to take the first step.
        is_required: Whether a loss that can't be compiled is an error, or else only a warning.

    Attributes:
        was_called: Whether any training step has used it.
    """

    def __init__(self, task: Any, is_required: bool) -> None:
        torch.compiler.reset()  # The sizes of an earlier training would count as changes.
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        self._task, self._is_required = task, is_required
        self._plain = task.loss
        self._compiled = torch.compile(task.loss, fullgraph=True)
        self._stance = "default"
        self._checks_left = CHECKED_STEPS
        self.was_called = False

    def __call__(self, batch: Any, *args: Any, **kwargs: Any) -> Tensor:
        if not torch.is_grad_enabled():  # A task's scores may use its loss.
            return self._plain(batch, *args, **kwargs)
        self.was_called = True
        try:
            if self._checks_left and self._stance == "default":
                self._check_gradient(batch, *args, **kwargs)
            return self._run(batch, *args, **kwargs)
        except torch._dynamo.exc.FailOnRecompileLimitHit:
            self._stance = "eager_on_recompile"
            rank_zero_warn(
                f"The loss has been compiled for {MAX_GRAPHS} kinds of batch, and any other kind "
                "now runs uncompiled. TORCH_LOGS=recompiles tells how they differ."
            )
            return self(batch, *args, **kwargs)
        except torch._dynamo.exc.TorchDynamoException as error:
            # If the loss itself has a mistake, this raises the error that describes it.
            loss = self._plain(batch, *args, **kwargs)
            self.refuse(_reason(error), error)
            return loss

    def _run(self, *args: Any, **kwargs: Any) -> Tensor:
        stance = torch.compiler.set_stance(self._stance)
        with stance, _compiler_settings(), self._task.step_as_input():
            return self._compiled(*args, **kwargs)

    def _check_gradient(self, *args: Any, **kwargs: Any) -> None:
        self._checks_left -= 1
        compiled, plain = (partial(loss, *args, **kwargs) for loss in (self._run, self._plain))
        error = gradient_error(self._task, compiled, plain)
        is_exact = self._task.trainer.precision in ("32-true", "64-true")
        if error > (MAX_GRADIENT_ERROR if is_exact else MAX_MIXED_PRECISION_ERROR):
            self.refuse(f"the compiled gradient is {error:.0%} off the plain one")

    def refuse(self, reason: str, error: Exception | None = None) -> None:
        """Raise an error if compiling is required. Otherwise warn, and go on uncompiled."""
        problem = f"The training of {method_of(self._task.policy)} can't be compiled: {reason}"
        if self._is_required:
            raise InputError(f"{problem}; give --model.compile false.") from error
        if self._stance != "force_eager":
            self._stance = "force_eager"
            rank_zero_warn(f"{problem}. It goes on uncompiled.")


@contextmanager
def _compiler_settings() -> Iterator[None]:
    with (
        torch._dynamo.config.patch(recompile_limit=MAX_GRAPHS),
        # Under DDP it would cut the graph into parts, which only a large network gains by.
        torch._dynamo.config.patch(optimize_ddp=False),
        # A loss that reads the task's global_step would be compiled anew for each step.
        torch._dynamo.config.patch(allow_unspec_int_on_nn_module=True),
        # Lightning takes the gradient outside mixed precision, so float32 steps stay float32.
        torch._functorch.config.patch(backward_pass_autocast="off"),
        # Compile the gradient at once, so that any failure shows in the call of the loss.
        torch._functorch.config.patch(force_non_lazy_backward_lowering=True),
    ):
        yield


def _reason(error: Exception) -> str:
    """Why the compiler has failed, in one line."""
    cause = getattr(error, "inner_exception", error)  # That of the stage which generates code.
    if isinstance(cause, torch._inductor.exc.InvalidCxxCompiler):
        return "that needs a C++ compiler such as g++, on the PATH or named by the variable CXX"
    reason = str(cause).strip().partition("\n")[0].rstrip(".")
    frames = getattr(error, "real_stack", None)
    if not frames:
        return reason
    return f"{reason} (at {frames[-1].filename}:{frames[-1].lineno})"
