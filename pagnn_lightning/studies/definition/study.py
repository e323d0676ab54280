"""What a study file says. These classes are its schema too."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, Literal

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict  # pydantic takes that of typing from Python 3.12 on.

from pagnn_lightning.studies.definition.flags import (
    Flags,
    are_flags,
    as_text,
    as_words,
    parameter_of,
)
from pagnn_lightning.studies.definition.scoring import Scoring, scoring_of
from pagnn_lightning.studies.definition.values import (
    Colour,
    Entries,
    FlagValues,
    Limits,
    Marker,
    MetricName,
    Name,
    Number,
    Seeds,
    Settings,
    Text,
    Title,
    ValueOrFlags,
    is_number,
)
from pagnn_lightning.tasks.presentation import AXIS_LABELS
from pagnn_lightning.tasks.quantity import Quantity

LOGARITHMIC_SPAN = 8  # Swept values that span this ratio get a logarithmic axis, unless in dB.


class Style(TypedDict, total=False):
    """A curve's look, in Matplotlib's words."""

    color: Colour
    marker: Marker
    linestyle: Literal["-", "--", "-.", ":"]


class FigureOptions(TypedDict, total=False):
    """``labels`` renames methods. ``convergence_at`` is the swept value whose trainings show.

    ``cdf`` adds the distribution of that score of the single users, at the same value.
    """

    width: Literal["column", "page"]
    labels: dict[Text, Text]
    xlabel: Text
    ylabel: Text
    xlim: Limits
    ylim: Limits
    xscale: Literal["linear", "log"]
    yscale: Literal["linear", "log"]
    convergence_at: Any
    cdf: Text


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
        paper: Published scores to print beside ours, one for each swept value.
        seeds: Replace the study's, for this method.
        search: Flags and their values. The best combination on the validation set is tested.
        style: Replaces parts of its usual look.
    """

    config: Text
    name: Name
    weights: Text | None = None
    train_at: ValueOrFlags = None
    settings: Settings = field(default_factory=dict)
    paper: list[Number] = field(default_factory=list)
    seeds: Seeds = field(default_factory=list)
    search: FlagValues = field(default_factory=dict)
    style: Style = field(default_factory=Style)

    @property
    def label(self) -> str:
        """What tells its curve from the study's others."""
        if self.train_at is None:
            return self.name
        return f"{self.name}, trained at {self.trained_at}"

    @property
    def trained_at(self) -> str:
        return as_words(self.train_at) if are_flags(self.train_at) else as_text(self.train_at)

    @property
    def trials(self) -> list[Flags]:
        """Each combination of the searched flags. Without a search there is one, of none."""
        combinations = product(*self.search.values())
        return [dict(zip(self.search, values, strict=True)) for values in combinations]


@with_config(ConfigDict(extra="forbid"))  # It holds for the classes of its fields too.
@dataclass(frozen=True)
class Study:
    """Methods × swept values × seeds.

    Attributes:
        name: Names its MLflow experiment and its files.
        task: The name of the task that all its runs have.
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

    name: Name
    task: Text
    methods: Entries[Method]
    title: Title = ""
    sweep: FlagValues = field(default_factory=dict)
    seeds: Seeds = field(default_factory=lambda: [0])
    settings: Settings = field(default_factory=dict)
    relative_to: Text | None = None
    allow_other_inputs: bool = False
    targets: list[Number] = field(default_factory=list)
    heat_maps: bool = False
    metric: MetricName | None = None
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
        """That flag as MLflow names it, such as ``source.clusters``."""
        return parameter_of(self.flag)

    @property
    def axis_label(self) -> str:
        return AXIS_LABELS.get(self.parameter, self.parameter)

    @property
    def heading(self) -> str:
        return self.title or self.name

    @property
    def values(self) -> list[Any]:
        """Those of the first swept flag. Without a sweep there is one, None."""
        return self.sweep.get(self.flag, [None])

    @property
    def texts(self) -> list[str]:
        """The values as rows have them."""
        return list(map(as_text, self.values)) if self.sweep else [""]

    @property
    def detailed_value(self) -> str:
        """The swept value, as text, at which convergence, distributions and cost are shown."""
        value = self.figure.get("convergence_at", self.values[len(self.values) // 2])
        return self.texts[self.values.index(value)]

    @property
    def at_detailed_value(self) -> str:
        """Words for the end of a title, such as `` at users = 4``."""
        return f" at {self.parameter} = {self.detailed_value}" if self.sweep else ""

    @property
    def is_numeric(self) -> bool:
        return all(map(is_number, self.values))

    @property
    def is_logarithmic(self) -> bool:
        """Whether numeric values belong on a logarithmic scale."""
        if "xscale" in self.figure:
            return self.figure["xscale"] == "log"
        lowest, highest = min(self.values), max(self.values)
        is_wide = lowest > 0 and highest >= LOGARITHMIC_SPAN * lowest
        return is_wide and not self.flag.endswith("_db")

    def shown_name(self, label: str) -> str:
        """What the figures and the tables call the method with that label."""
        return self.figure.get("labels", {}).get(label, label)

    def point(self, value: Any) -> Flags:
        """The value of every swept flag, at the point where the first flag has this value."""
        if len(self.sweep) < 2:  # A method may then be trained at a value that is not swept.
            return dict.fromkeys(self.sweep, value)
        return {flag: values[self.values.index(value)] for flag, values in self.sweep.items()}
