"""The three sets of samples."""

from enum import IntEnum


class Split(IntEnum):
    """The set that a sample belongs to: ``TRAIN``, ``VAL`` (validation) or ``TEST``.

    It is part of the seed of every sample, so no two sets share their random numbers.
    """

    TRAIN = 0
    VAL = 1
    TEST = 2
