"""Write the manual's table of the shipped configs, from the configs and the weights themselves.

python -m benchmarks.configs
"""

from benchmarks.table import RESULTS
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.shipped import SHIPPED, WEIGHTS
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.configurable import import_class
from pagnn_lightning.policies.robust import RobustPrecoder

PAGE = RESULTS.parent / "reference" / "configs.md"
CONFIGS = RESULTS.parents[1] / "configs"
INTRODUCTION = """# Configs

Give a config as `--config TASK/NAME`, or in a study as its name alone. Its class is the policy, \
which [the Python reference](api/policies.rst) describes. The last column has the names that \
`--weights` and `pagnn.load` take for [shipped weights](weights.md) of that class. A config with \
`-shipped` in its name is the recipe of such weights.
"""


def weights_by_class() -> dict[type, set[str]]:
    found: dict[type, set[str]] = {}
    for path in WEIGHTS.glob("*.safetensors"):
        name = path.stem.partition("-")[2].rpartition("-")[0]  # TASK-NAME-LINK
        if name in SHIPPED:
            policy = import_class(read_saved(path).policy_config["class_path"])
            found.setdefault(policy, set()).add(name)
            if issubclass(policy, RobustPrecoder):  # Its weights are its predictor's.
                found.setdefault(policy.predictor_class, set()).add(name)
    return found


def row(config: str, weights: dict[type, set[str]]) -> str:
    settings = read_config(config)
    policy = settings["model"]["init_args"]["policy"]
    kind = import_class(policy["class_path"])
    stages = [policy.get("init_args", {}).get(stage) for stage in ("estimator", "precoder")]
    classes = f"`{kind.__name__}`"
    if all(stages):
        first, second = (stage["class_path"].rpartition(".")[2] for stage in stages)
        classes += f" of `{first}` and `{second}`"
    # The shipped weights are for a pilot at every antenna.
    has_fewer_pilots = settings.get("link") in ("hybrid", "fdd") or "/hybrid-" in config
    names = [] if has_fewer_pilots else sorted(weights.get(kind, []))
    comment = (CONFIGS / f"{config}.yaml").read_text("utf-8").splitlines()[0].removeprefix("# ")
    cells = [f"`{config.partition('/')[2]}`", comment, classes, ", ".join(f"`{n}`" for n in names)]
    return f"| {' | '.join(cells)} |"


def page() -> str:
    weights, lines = weights_by_class(), [INTRODUCTION]
    for task in ("estimation", "precoding"):
        lines += [f"## {task.capitalize()}\n", "| Config | What it is | Class | Weights |"]
        lines.append("|---|---|---|---|")
        configs = sorted(name for name in shipped_configs() if name.startswith(f"{task}/"))
        lines += [*(row(config, weights) for config in configs), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
