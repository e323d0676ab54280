"""The task and the data of a shipped config, for a trainer of the user's own."""

from typing import Any

from pagnn_lightning.config_files import is_shipped, read_config
from pagnn_lightning.configurable import instantiate, parameters_of
from pagnn_lightning.data.channels.modules import ChannelData
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.traits import provenance_of
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.channels.estimation import EstimationTask
from pagnn_lightning.tasks.channels.precoding import PrecodingTask
from pagnn_lightning.tasks.description import PROBLEM

Arguments = dict[str, Any]
# The shipped tasks' arguments that only a training uses.
TRAINING_ARGUMENTS = {*parameters_of(EstimationTask), *parameters_of(PrecodingTask)} - {*PROBLEM}
# Each shipped task's metrics, for the runs of release 0.1.0, which do not declare theirs.
SHIPPED_QUANTITIES = {task.task: task.quantities for task in (EstimationTask, PrecodingTask)}


def from_config(
    name: str,
    *,
    policy: Arguments | Policy | None = None,
    task: Arguments | None = None,
    data: Arguments | None = None,
) -> tuple[Task, ChannelData]:
    """Build the task and the data module that ``pagnn fit --config NAME`` trains.

    A trainer with no limit of its own takes the config's number of steps.

    Args:
        name: A config that ``pagnn configs`` lists, such as ``estimation/pagnn-spatial``.
        policy: Arguments that replace the policy's, or a whole policy, such as a trained one.
        task: Arguments that replace the task's.
        data: Arguments that replace the data module's.

    Returns:
        The task and the data module, to be given to ``Trainer.fit``.

    Example:
        >>> task, data = from_config("precoding/pagnn-window", data={"users": 4})
        >>> task.learning_rate, data.setting.users
        (0.03, 4)
    """
    config = read_config(name)
    if not is_shipped(name) or "class_path" not in config.get("model", {}):
        raise InputError(
            f"{name} is no shipped config of a method; build its classes yourself, or give it to "
            "`pagnn fit`."
        )
    if not isinstance(policy, Policy):
        policy = instantiate(config["model"]["init_args"]["policy"], **(policy or {}))
    arguments = (task or {}) | {"policy": policy}
    built: Task = instantiate(config["model"], **arguments)
    built.config_steps = config.get("trainer", {}).get("max_steps")
    # A config with the key ``weights`` is a recipe for going on from trained ones.
    if provenance_of(built.policy) and "weights" not in config:
        built.reopen_settings(given=task or {}, has_scratch_rate=True)
    return built, instantiate(config["data"], **(data or {}))
