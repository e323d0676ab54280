"""The layout that the measurements take: ``[user, port, subframe, subcarrier]``.

Its users run through all the samples. It is zero where it is not sounded, and a narrowband link
has one subcarrier.
"""

from torch import Tensor

TESTED_ENTRIES, TESTED_USERS = 2**16, 256


def each_user(srs: Tensor) -> Tensor:
    """From ``[sample, port, user, subframe, subcarrier]``."""
    return srs.transpose(1, 2).flatten(0, 1)


def from_users(users: Tensor, like: Tensor) -> Tensor:
    """The inverse of :func:`each_user`, to the samples of that SRS."""
    return users.unflatten(0, (len(like), -1)).transpose(1, 2)


def some_users(srs: Tensor, least: int = 12, most: int = TESTED_USERS) -> Tensor:
    """:func:`each_user` for some active ones, few enough to be quick."""
    users = each_user(srs)
    count = min(most, max(least, TESTED_ENTRIES // users.shape[1:].numel()))
    return users[users.flatten(1).any(1).nonzero()[:count, 0]]


def soundings_of(users: Tensor) -> Tensor:
    """``[sounding, port, subcarrier]``, without those that are zero."""
    soundings = users.transpose(1, 2).flatten(0, 1)
    return soundings[soundings.flatten(1).any(1)]
