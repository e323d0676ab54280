"""The options of estimating and precoding, declared once.

The functions' signatures and docstrings, the commands' flags and the served parameters follow.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict, TypeVar, cast, get_args, get_type_hints

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.checkpoints.loading import ModelSpec
from pagnn_lightning.errors import InputError
from pagnn_lightning.radio import Constraint, Objective
from pagnn_lightning.radio.array_specs import ArraySpec
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.setting import Setting

TASKS = ("estimation", "precoding")
Caller = Literal["function", "command", "server"]
Convention = Literal["hermitian", "transpose"]
NoisePower = float | np.ndarray | Tensor | None
Table = np.ndarray | Tensor | Sequence[Any] | None
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """One option.

    Attributes:
        default: Its value if it is left out, or that for each task.
        kind: Its type in a request, and on a command line unless that may name a file.
        help: What it means.
        as_flag: What a command's help adds, if its flag may name a file.
        tasks: Those that take it.
        callers: Those that offer it.
        as_tensor: Whether a request may also send it as a tensor, beside the SRS.
    """

    default: Any
    kind: type
    help: str
    as_flag: str = ""
    tasks: tuple[str, ...] = TASKS
    callers: tuple[Caller, ...] = get_args(Caller)
    as_tensor: bool = False

    def default_for(self, task: str) -> Any:
        return self.default[task] if isinstance(self.default, dict) else self.default


_PRECODING, _LOCAL = TASKS[1:], get_args(Caller)[:2]


class Keywords(TypedDict, total=False):
    """Those that both functions take by name."""

    array: Annotated[
        ArraySpec | AntennaArray | Path | None,
        Option(
            None,
            str,
            "The antennas' geometry: ula, upa:RxC for R rows and C columns (numbered row by row), "
            "upa:RxCx2 for two polarisations (numbered by those first), unknown, or [x, y, z] "
            "positions in wavelengths. By default a checkpoint's own, or else ula.",
            "A file or a variable may hold the positions, and the axes may give a UPA's shape.",
        ),
    ]
    spacing_wavelengths: Annotated[
        float | None,
        Option(
            None,
            float,
            "The distance between neighbours in a ULA or a UPA. By default a checkpoint's own, or "
            "else 0.5.",
        ),
    ]
    row_spacing_wavelengths: Annotated[
        float | None, Option(None, float, "The distance between a UPA's rows, if it is another.")
    ]
    sounded: Annotated[
        Table,
        Option(
            None,
            list,
            "The subcarriers that hold SRS, as boolean [subcarrier], [user, subcarrier] or, for "
            "hopping and missed soundings, [user, subframe, subcarrier]. The others may hold "
            "anything, and are filled in. Without it, a subcarrier that is all zeros stays zero.",
            "Give slices such as 0::4, or a file or a variable of zeros and ones.",
            as_tensor=True,
        ),
    ]
    channel_power: Annotated[
        float | None,
        Option(None, float, "Mean power of a channel entry. By default it is that of all the SRS."),
    ]
    horizon: Annotated[
        float | Sequence[float],
        Option(
            {"estimation": 0, "precoding": 2},
            float,
            "Subframes from the last sounded one to the time that is predicted or precoded. It may "
            "be fractional, and a prediction may have several.",
            "Put commas between them.",
            as_tensor=True,
        ),
    ]
    subframe_s: Annotated[
        float, Option(Setting.subframe_s, float, "The time from one sounded subframe to the next.")
    ]
    max_doppler_hz: Annotated[
        float | Table,
        Option(
            None,
            float,
            "The largest Doppler shift, which is 0 for a channel that stands still: one number, "
            "[user] or [sample, user]. By default it is measured, for each user if that is better.",
            "Give numbers with commas between them, or a file or a variable.",
            as_tensor=True,
        ),
    ]
    check: Annotated[
        bool | None,
        Option(
            None,
            bool,
            "Whether to take out the SRS's impairments, and check each answer on the SRS. By "
            "default that is done for shipped weights, and those trained on a corrected recording.",
        ),
    ]
    user_antennas: Annotated[
        int | None,
        Option(
            None,
            int,
            "The number of antennas of each user, which lie side by side on the user axis. By "
            "default there is one.",
            "They may also be the axis rx, or the users' antennas of a --layout.",
        ),
    ]
    trust: Annotated[
        bool,
        Option(
            False,
            bool,
            "Let the checkpoint name a class outside this package, which can run any code.",
            callers=_LOCAL,
        ),
    ]


class PrecodingKeywords(Keywords, total=False):
    convention: Annotated[
        Convention,
        Option(
            "hermitian",
            str,
            "hermitian if user k receives hₖᴴv, and transpose if hₖᵀv, as in y = Hx.",
            "With --layout, the default is transpose.",
            _PRECODING,
        ),
    ]
    subcarrier_group: Annotated[
        int, Option(1, int, "So many neighbouring subcarriers share a precoder.", tasks=_PRECODING)
    ]
    streams: Annotated[
        int | None,
        Option(
            None,
            int,
            "The most data streams that a user is sent, by default one for each of its antennas. "
            "The result's user axis holds them side by side, and one that is not used is zero.",
            tasks=_PRECODING,
        ),
    ]
    objective: Annotated[
        Objective | str | None,
        Option(
            None,
            str,
            "What is maximised: sum-rate, proportional-fair, max-min or, from Python, an "
            "Objective. By default the model's own.",
            tasks=_PRECODING,
        ),
    ]
    constraint: Annotated[
        Constraint | str | None,
        Option(
            None,
            str,
            "The power limit: total, per-antenna or, from Python, a Constraint. By default the "
            "model's own.",
            tasks=_PRECODING,
        ),
    ]
    user_weights: Annotated[
        Table,
        Option(
            None,
            tuple,
            "Real [user] or [sample, user]. Each multiplies one user's term of the objective.",
            "Give numbers with commas between them, or a file or a variable.",
            _PRECODING,
            as_tensor=True,
        ),
    ]


class Options(PrecodingKeywords, total=False):
    """All of them."""

    noise_power: Annotated[
        NoisePower,
        Option(
            None,
            float,
            "Variance of one complex entry of the noise, in the units of the SRS: one number, or "
            "one for each [sample], [sample, user] or [antenna]. By default it is measured.",
            "A file or a variable may hold them.",
            as_tensor=True,
        ),
    ]
    snr_db: Annotated[
        float | None,
        Option(None, float, "The mean channel power over the noise power.", callers=("command",)),
    ]
    downlink_snr_db: Annotated[
        float | Table,
        Option(
            None,
            float,
            "Transmit power × mean channel power over a user's noise power. It must be given. One "
            "number refers to the mean channel power of the whole input. An array [user] or "
            "[sample, user] gives each user's SNR, at that user's own channel power.",
            "Give numbers with commas between them, or a file or a variable.",
            tasks=_PRECODING,
            as_tensor=True,
        ),
    ]
    model: Annotated[
        ModelSpec,
        Option(
            "adaptive",
            str,
            "The name of shipped weights or a classical method, a checkpoint's path, or a policy.",
            callers=_LOCAL,
        ),
    ]
    return_variance: Annotated[
        bool,
        Option(
            False,
            bool,
            "Also return each entry's expected squared error, if the model gives that.",
            tasks=TASKS[:1],
            callers=("function", "server"),
        ),
    ]
    device: Annotated[torch.device | str, Option("cpu", str, "Such as cuda.", callers=("command",))]


_HINTS = {name: get_args(h) for name, h in get_type_hints(Options, include_extras=True).items()}


def options_of(task: str, caller: Caller) -> dict[str, Option]:
    """The options that this caller offers for the task."""
    if task not in TASKS:
        raise InputError(f"The task must be {' or '.join(TASKS)}, not {task}.")
    options = {name: option for name, (_, option) in _HINTS.items()}
    return {name: o for name, o in options.items() if task in o.tasks and caller in o.callers}


def completed(task: str, caller: Caller, given: Mapping[str, Any]) -> Options:
    """With the defaults of all that are left out."""
    if unknown := given.keys() - options_of(task, caller).keys():
        raise TypeError(f"For {task}, there is no option {min(unknown)!r}.")
    options = {name: option.default_for(task) for name, (_, option) in _HINTS.items()} | {**given}
    if task == "precoding" and options["downlink_snr_db"] is None:
        raise InputError("Give downlink_snr_db, which the SRS can't tell.")
    if options["convention"] not in get_args(Convention):
        raise InputError(f"convention must be hermitian or transpose, not {options['convention']}.")
    return cast(Options, options)


def spelled_out(task: str) -> Callable[[Function], Function]:
    """Show each option in a function's signature, for ``**options``, and in its ``Args``."""

    def decorate(function: Any) -> Any:
        options, signature = options_of(task, "function"), inspect.signature(function)
        *own, _ = signature.parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        others = [
            inspect.Parameter(
                name, keyword, default=o.default_for(task), annotation=_HINTS[name][0]
            )
            for name, o in options.items()
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=[*own, *others])
        indents: dict[str, Any] = {"initial_indent": " " * 8, "subsequent_indent": " " * 12}
        names = [parameter.name for parameter in (*own[1:], *others)]
        lines = (textwrap.fill(f"{name}: {options[name].help}", 100, **indents) for name in names)
        before, returns, after = (function.__doc__ or "").partition("\n\n    Returns:")
        function.__doc__ = "\n".join([before, *lines]) + returns + after
        return function

    return decorate
