"""What a source is asked for: a split of its samples, on a link."""

from enum import IntEnum

from pagnn_lightning.radio.setting import Setting

__all__ = ["Setting", "Split"]


class Split(IntEnum):
    """Part of every random key, so no two splits share a draw."""

    TRAIN = 0
    VAL = 1
    TEST = 2
