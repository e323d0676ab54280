"""Counting what makes a host wait for its GPU. The `meta` device stands in for one."""

import traceback
from collections import Counter
from contextlib import ExitStack

import torch
from lightning.pytorch import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# On CUDA these read a value, a size or an error code back.
READING = {"_local_scalar_dense", "equal", "is_nonzero", "masked_select", "nonzero", "unique_dim"}
READING |= {"_unique2", "_linalg_check_errors", "cholesky_inverse", "cholesky_solve"}
READING |= {"_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_matrix_exp"}


class Waits(TorchDispatchMode):
    """Notes each read from the device and each blocking copy to it, with where it was made."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def note(self, name):
        frames = traceback.extract_stack()
        *_, caller = (f for f in frames if "/torch/" not in f.filename and f.filename != __file__)
        self.seen.append(f"{name} at {caller.filename}:{caller.lineno}")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name, kwargs = operation.overloadpacket.__name__, kwargs or {}
        first = args[0] if args and isinstance(args[0], torch.Tensor) else torch.empty(0)
        waits = first.is_meta and name in READING
        if name == "_to_copy" and kwargs.get("device", first.device) != first.device:
            waits = first.is_meta or not kwargs.get("non_blocking")
        elif name == "copy_" and first.device != args[1].device:
            waits = not (first.is_meta and args[2:] == (True,))
        elif name in ("index", "index_put", "index_put_") and first.is_meta:
            waits = any(i is not None and (i.is_cpu or i.dtype == torch.bool) for i in args[1])
        if waits:
            self.note(name)
        if name == "_local_scalar_dense" and first.is_meta:
            return False if first.dtype == torch.bool else 1
        return operation(*args, **kwargs)


class Literals(TorchFunctionMode):
    """Python's numbers reach a device by a blocking copy, of which no operation shows."""

    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        builds = function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor)
        if builds and result.is_meta and not isinstance(args[-1], torch.Tensor):
            self.waits.note(function.__name__)
        return result


class StandInAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class StandIn(SingleDeviceStrategy):
    def __init__(self):
        super().__init__("meta", StandInAccelerator())


class Counted(Exception):
    """Ends the run before it would save, with what each step waited for."""


class CountWaits(Callback):
    """A step counts from one start to the next, so its batch and every hook are included."""

    def __init__(self, steps: int = 7):
        self.steps, self.waits, self.by_step = steps, Waits(), {}

    def setup(self, trainer, module, stage):
        self.modes = ExitStack()
        self.modes.enter_context(self.waits)
        self.modes.enter_context(Literals(self.waits))

    def on_train_batch_start(self, trainer, module, batch, index):
        self.by_step[index], self.waits.seen = self.waits.seen, []
        if index == self.steps:
            raise Counted(self.by_step)

    def on_exception(self, trainer, module, exception):
        self.modes.close()


class CountCollectives(Callback):
    """Saves how many collectives the process group ran in each step, DDP's own included."""

    def __init__(self):
        self.totals = Counter()

    def on_train_batch_start(self, trainer, module, batch, index):
        self.totals[index] = torch.distributed.group.WORLD._get_sequence_number_for_group()

    def on_train_end(self, trainer, module):
        counts = [self.totals[step] - self.totals[step - 1] for step in range(1, len(self.totals))]
        torch.save(counts, f"collectives-{trainer.global_rank}.pt")
