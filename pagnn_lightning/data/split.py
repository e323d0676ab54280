"""The three sets of samples."""

from enum import IntEnum


class Split(IntEnum):
    """Part of every random key, so no two splits share a draw."""

    TRAIN = 0
    VAL = 1
    TEST = 2
