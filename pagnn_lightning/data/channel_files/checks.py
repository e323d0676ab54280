"""Refusing a channel file that does not fit its arguments, its test file or the link."""

import math
from typing import get_args

from pagnn_lightning.data.channel_files.splitting import SplitKind
from pagnn_lightning.data.channel_files.tracks import Part, Tracks, mean_of_active
from pagnn_lightning.errors import InputError, check_choice, check_count, warn_out_of_range
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.setting import Setting

MAX_GAP = 10**9
MAX_TEST_POWER_DB = 3.0  # A test part that is further from the training's has another SNR.


def check_split(split: SplitKind, gap: int | None, legacy: bool) -> None:
    """Refuse arguments of the split that contradict each other."""
    check_choice("split", split, get_args(SplitKind))
    if legacy and (split not in ("auto", "random") or gap is not None):
        raise InputError(
            "A run of release 0.1.0 keeps its random split; for another split or a gap, also give "
            "--data.source.legacy false."
        )
    if gap is not None:
        check_count("gap", gap, 0, MAX_GAP)
        if split == "random":
            raise InputError("A random split has no blocks to leave a gap between.")


def check_test_file(main: Tracks, test: Tracks) -> None:
    """Refuse a test file that is the main file, or that is of another link."""
    if main.path.samefile(test.path):
        raise InputError(
            f"test_path is {main.path} itself; leave it out to test on a part of the file."
        )
    for size in ("antennas", "subcarriers"):
        of_main, of_test = getattr(main, size), getattr(test, size)
        if of_test != of_main:
            raise InputError(f"{test.path} has {of_test} {size}, but {main.path} has {of_main}.")
    if main.is_static != test.is_static:
        raise InputError(f"Only one of {main.path} and {test.path} has more than one subframe.")


def check_link(tracks: Tracks, setting: Setting) -> None:
    """Refuse a link whose users, subcarriers or array are not the file's."""
    path = tracks.path
    if setting.user_antennas != tracks.user_antennas:
        raise InputError(f"Give the antennas of {path}'s users as --data.source.user_antennas.")
    if setting.walker_share:
        raise InputError(f"The users in {path} have their own speeds, so none can walk.")
    if setting.subcarriers != tracks.subcarriers:
        if tracks.subcarriers == 1:
            raise InputError(f"To read {path} with subcarriers, add --data.source.wideband true.")
        raise InputError(f"{path} has {tracks.subcarriers} subcarriers, not {setting.subcarriers}.")
    _check_array(tracks, setting.array)


def _check_array(tracks: Tracks, array: AntennaArray) -> None:
    if tracks.antennas != array.antennas:
        raise InputError(
            f"{tracks.path} has {tracks.antennas} antennas, but the array has {array.antennas}; "
            "correct --data.array, --data.antennas or the order of the axes."
        )
    if isinstance(array.panel, UniformArray):
        _, polarizations = tracks.ports.panel(str(array))
        if polarizations != array.polarizations:
            raise InputError(
                f"{tracks.path} has two polarisations; give --data.array as upa:RxCx2."
            )


def check_length(tracks: Tracks, setting: Setting) -> None:
    """Refuse tracks that are shorter than the link's frame."""
    needed = setting.subframe_numbers[-1]
    if not tracks.is_static and tracks.subframes < needed:
        raise InputError(
            f"{tracks.path} has {tracks.subframes} subframes, but this frame needs {needed}; lower "
            "--data.subframes or --data.downlink_subframe."
        )


def power_db_of(part: Part) -> float:
    """A part's mean power over that of the training part, which is 1."""
    power = mean_of_active(part.share_of(part.tracks.powers()))
    return 10 * math.log10(power) if power else 0.0


def warn_of_another_power(test: Part) -> None:
    """Warn if the test part is far stronger or weaker than the training part."""
    power_db = power_db_of(test)
    if abs(power_db) > MAX_TEST_POWER_DB:
        warn_out_of_range(
            f"The test part of {test.tracks.path} has a power of {power_db:+.0f} dB over the "
            "training's channels, so its SNRs differ by as much from those that are set."
        )
