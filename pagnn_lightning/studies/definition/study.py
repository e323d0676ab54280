"""What a study file says."""

import re
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Literal, TypedDict

from matplotlib.colors import is_color_like
from matplotlib.markers import MarkerStyle

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition.flags import (
    Flags,
    are_flags,
    as_text,
    as_words,
    parameter_of,
)
from pagnn_lightning.studies.definition.schema import (
    Limits,
    Numbers,
    check_distinct,
    checked,
    checked_entries,
    checked_flags,
    checked_name,
    is_number,
)
from pagnn_lightning.studies.definition.scoring import Scoring, scoring_of
from pagnn_lightning.tasks.quantity import Quantity


class Style(TypedDict, total=False):
    """A curve's look, in Matplotlib's words."""

    color: str
    marker: str
    linestyle: Literal["-", "--", "-.", ":"]


class FigureOptions(TypedDict, total=False):
    """``labels`` renames methods. ``convergence_at`` is the swept value whose trainings show.

    ``cdf`` adds the distribution of that score of the single users, at the same value.
    """

    width: Literal["column", "page"]
    labels: dict[str, str]
    xlabel: str
    ylabel: str
    xlim: Limits
    ylim: Limits
    xscale: Literal["linear", "log"]
    yscale: Literal["linear", "log"]
    convergence_at: Any
    cdf: Literal["rate", "sinr_db"]


@dataclass(frozen=True)
class Method:
    """One curve of a study.

    Attributes:
        config: A shipped config of the study's task, or a file.
        name: Its name in tables and figures, which also decides its colour.
        weights: Score these weights, as ``--weights`` names them, and train nothing.
        train_at: A swept value, or flags that hold in training only. That one model is tested at
            every point.
        settings: Flags for this method alone.
        paper: Published figures to print beside ours, one for each swept value.
        seeds: Replace the study's, for this method.
        search: Flags and their values. The best combination on the validation set is tested.
        style: Replaces parts of its usual look.
    """

    config: str
    name: str
    weights: str | None = None
    train_at: Any = None
    settings: Flags = field(default_factory=dict)
    paper: Numbers = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)
    search: Flags = field(default_factory=dict)
    style: Style = field(default_factory=Style)

    @property
    def label(self) -> str:
        return self.name + ("" if self.train_at is None else f", trained at {self.trained_at}")

    @property
    def trained_at(self) -> str:
        return as_words(self.train_at) if are_flags(self.train_at) else as_text(self.train_at)

    @property
    def trials(self) -> list[Flags]:
        """Each combination of the searched flags. Without a search there is one, of none."""
        return [
            dict(zip(self.search, each, strict=True)) for each in product(*self.search.values())
        ]


@dataclass(frozen=True)
class Study:
    """Methods × swept values × seeds.

    Attributes:
        name: Names its MLflow experiment and its files.
        task: ``estimation``, ``precoding`` or the name of a user's own.
        methods: Its curves.
        title: Heads its tables and its figure.
        sweep: Flags with their values, which move together. The first is the figure's axis.
        seeds: Each trained method runs once with each.
        settings: Flags for every run.
        relative_to: The method that further tables give percentages of, and differences from.
        allow_other_inputs: Whether methods that are given other inputs may be compared with it.
        targets: Scores for which a further table gives the swept value that reaches them.
        heat_maps: Whether to collect its runs' attention heat maps.
        metric: The test metric that its tables and its figure show. By default, the one that its
            runs choose their checkpoints by.
        figure: How its figures look.
        quantities: No key of the file: the metrics that the tasks of all its runs declare.
    """

    name: str
    task: str
    methods: list[Method]
    title: str = ""
    sweep: Flags = field(default_factory=dict)
    seeds: list[int] = field(default_factory=lambda: [0])
    settings: Flags = field(default_factory=dict)
    relative_to: str | None = None
    allow_other_inputs: bool = False
    targets: Numbers = field(default_factory=list)
    heat_maps: bool = False
    metric: str | None = None
    figure: FigureOptions = field(default_factory=FigureOptions)
    quantities: dict[str, Quantity] = field(default_factory=dict)

    @property
    def scoring(self) -> Scoring:
        return scoring_of(self.task, self.metric, self.quantities)

    @property
    def flag(self) -> str:
        """The first swept flag, such as ``data.source.clusters``, or nothing."""
        return next(iter(self.sweep), "")

    @property
    def parameter(self) -> str:
        return parameter_of(self.flag)

    @property
    def values(self) -> list[Any]:
        """Those of the first swept flag. Without a sweep there is one, None."""
        return self.sweep.get(self.flag, [None])

    @property
    def texts(self) -> list[str]:
        """The values as rows have them."""
        return list(map(as_text, self.values)) if self.sweep else [""]

    @property
    def middle(self) -> str:
        """The one of them at which convergence and cost are shown."""
        value = self.figure.get("convergence_at", self.values[len(self.values) // 2])
        return self.texts[self.values.index(value)]

    @property
    def is_numeric(self) -> bool:
        return all(map(is_number, self.values))

    @property
    def is_logarithmic(self) -> bool:
        """Whether numeric values belong on a logarithmic scale."""
        is_wide = not self.flag.endswith("_db") and 0 < 8 * min(self.values) <= max(self.values)
        return self.figure.get("xscale", "log" if is_wide else "linear") == "log"

    def point(self, value: Any) -> Flags:
        """Every swept flag, where the first has this value."""
        if len(self.sweep) < 2:
            return dict.fromkeys(self.sweep, value)
        return {flag: values[self.values.index(value)] for flag, values in self.sweep.items()}


def parse_study(content: dict[str, Any], name: str) -> Study:
    """Check a study file's content. ``name`` serves unless it gives its own."""
    given = {"name": name} | checked(content, Study, "A study", required=("task", "methods"))
    given["name"], given["title"] = (
        checked_name(given["name"], "name"),
        given.get("title", "")[:200],
    )
    given["methods"] = [_method(entry) for entry in checked_entries(given["methods"], "methods")]
    given |= {"metric": str(given["metric"]).removeprefix("test/")} if "metric" in given else {}
    _check_whole(study := Study(**given))
    return study


def _check_whole(study: Study) -> None:
    labels = [method.label for method in study.methods]
    if len({len(values) for values in study.sweep.values()}) > 1:
        raise InputError("Swept flags move together, so each needs as many values.")
    check_distinct(labels, "method", hint="; give one of them a name")
    check_distinct(study.values, "value")
    for key, names in (
        ("relative_to", [study.relative_to]),
        ("labels", study.figure.get("labels", [])),
    ):
        if unknown := [name for name in names if name not in (None, *labels)]:
            raise InputError(f"{key} names {unknown[0]}, which is not one of the methods.")
    if study.figure.get("convergence_at", study.values[0]) not in study.values:
        raise InputError("convergence_at must be one of the swept values.")
    if study.targets and not study.is_numeric:
        raise InputError("targets need a sweep over numbers.")
    if study.figure.get("xscale") == "log" and study.is_numeric and min(study.values) <= 0:
        raise InputError("A logarithmic axis needs swept values above zero.")
    for method in study.methods:
        is_swept_value = method.train_at is not None and not are_flags(method.train_at)
        if method.train_at is not None and (method.weights or (is_swept_value and not study.sweep)):
            raise InputError(f"{method.name} has train_at, which needs a sweep and no weights.")
        if is_swept_value and len(study.sweep) > 1 and method.train_at not in study.values:
            raise InputError(f"{method.name}'s train_at must be a swept value, or give its flags.")
        if method.paper and len(method.paper) != len(study.values):
            raise InputError(f"{method.name} needs one paper figure for each swept value.")
        fixed = [*study.sweep, *(method.train_at if are_flags(method.train_at) else ())]
        if both := [flag for flag in method.search if flag in fixed]:
            raise InputError(f"{method.name} can't search {both[0]}, which is set at each point.")


def _method(entry: Any) -> Method:
    content = entry if isinstance(entry, dict) else {"config": entry}
    given = checked(content, Method, "A method", required=("config",))
    name = given.get("name", re.sub(r".*[/\\]|\.ya?ml$", "", given["config"]))
    if are_flags(given.get("train_at")):
        given["train_at"] = checked_flags(given["train_at"], "train_at")
    method = Method(**given | {"name": checked_name(name, "A method's name")})
    style = method.style
    if (
        not is_color_like(style.get("color", "k"))
        or style.get("marker", "o") not in MarkerStyle.markers
    ):
        raise InputError(f"Matplotlib does not know the colour or the marker of {name}: {style}.")
    checked_entries(method.trials, "A search's grid")
    for flag, values in method.search.items():
        check_distinct(values, flag)
    return method
