"""Matching the trainer's nodes and devices to the processes that srun or torchrun has started."""

import os
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from pagnn_lightning.errors import InputError
from pagnn_lightning.tasks.trainer_checks import check_ranks


def has_one_slurm_task(settings: dict[str, Any]) -> bool:
    """Whether this is all that SLURM has started: by a lone srun task, or with no srun at all."""
    return (
        "SLURM_JOB_ID" in os.environ
        and os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1"
        and settings["num_nodes"] == 1
        and not TorchElasticEnvironment.detect()
        and not getattr(settings["strategy"], "cluster_environment", None)
    )


def check_launch(trainer: Trainer) -> None:
    """Refuse a mismatch now, since a rank that waits for a missing one can't be interrupted."""
    launched = int(os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
    if launched > 1 and trainer.world_size == 1:
        raise InputError(
            f"{launched} processes were launched, but the trainer is set for one; add --config "
            "hardware/multi-node, or set --trainer.devices and --trainer.num_nodes."
        )
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    devices, nodes = trainer.num_devices, trainer.num_nodes
    if isinstance(cluster, TorchElasticEnvironment):
        here = int(os.environ.get("LOCAL_WORLD_SIZE", devices))
        if here > devices or launched != devices * nodes:
            raise InputError(
                f"torchrun has started {launched} ranks, {here} on this node, but the trainer is "
                f"set for {nodes} × {devices}; give --trainer.num_nodes {launched // here} "
                f"--trainer.devices {here}."
            )
    check_ranks(trainer)
    if isinstance(cluster, SLURMEnvironment):
        if launched < trainer.world_size and "SLURM_STEP_ID" not in os.environ:
            raise InputError("SLURM's ranks are started by srun; put it before pagnn.")
        cluster.validate_settings(devices, nodes)
    # Without that variable Lightning picks a port at random, which no other node could know.
    elif type(cluster) is LightningEnvironment and nodes > 1 and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"The trainer is set for {nodes} nodes, so start it with torchrun or srun, "
            "or give --trainer.num_nodes 1."
        )
