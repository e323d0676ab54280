"""Refusing a trainer that no task can work with."""

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import FSDPStrategy, ModelParallelStrategy, Strategy

from pagnn_lightning.errors import InputError


def check_precision(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "bf16-mixed", "16-mixed"):
        raise InputError(
            f"trainer.precision {trainer.precision} would cast complex tensors and float64 sums; "
            "use 32-true, bf16-mixed or 16-mixed."
        )


def check_strategy(strategy: Strategy | str) -> None:
    """Refuse to shard the weights. The strategy is an object or its name."""
    is_sharding = isinstance(strategy, FSDPStrategy | ModelParallelStrategy)
    if is_sharding or str(strategy).startswith("fsdp"):
        raise InputError(
            "FSDP gives each rank a piece of the weights, but clipping by the norm, Muon and the "
            "weight files need them whole; use the strategy ddp."
        )


def check_ranks(trainer: Trainer) -> None:
    """Refuse a launch that would leave devices idle, and the batch smaller than it was meant."""
    devices, nodes = trainer.num_devices, trainer.num_nodes
    if trainer.world_size < devices * nodes:
        raise InputError(
            f"The trainer is set for {nodes} × {devices} devices, but the job has processes for "
            f"{trainer.world_size}; under SLURM, give --nodes={nodes} --ntasks-per-node={devices}."
        )
