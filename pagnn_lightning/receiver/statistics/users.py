"""The layout that the measurements take: ``[user, port, subframe, subcarrier]``.

Its users run through all the samples. It is zero where it is not sounded, and a narrowband link
has one subcarrier.
"""

import math

from torch import Tensor

# A measurement takes only a part of the SRS, since more would add time and little else.
TESTED_ENTRIES, TESTED_USERS = 2**16, 256
FEWEST_USERS = 12
ENTRIES_OF_A_USER, ENTRIES_OF_A_FEW = 2**11, 2**15


def each_user(srs: Tensor) -> Tensor:
    """From ``[sample, port, user, subframe, subcarrier]``."""
    return srs.transpose(1, 2).flatten(0, 1)


def from_users(users: Tensor, like: Tensor) -> Tensor:
    """The inverse of :func:`each_user`, to the samples of that SRS."""
    return users.unflatten(0, (len(like), -1)).transpose(1, 2)


def some_users(users: Tensor, most: int = TESTED_USERS) -> Tensor:
    """The first active ones. They are few enough to be quick, and at ``most`` so many."""
    count = min(most, max(FEWEST_USERS, TESTED_ENTRIES // users.shape[1:].numel()))
    is_active = users.flatten(1).any(1)
    if is_active[:count].all():
        return users[:count]
    return users[is_active.nonzero()[:count, 0]]


def a_few_users(users: Tensor) -> Tensor:
    """The first two or more, which are enough to show what all of them plainly have in common."""
    return users[: max(2, ENTRIES_OF_A_FEW // users.shape[1:].numel())]


def soundings_to_test(users: Tensor, most: int) -> int:
    """How many of a user's soundings are enough to measure something in, up to ``most``."""
    _, ports, _, tones = users.shape
    return min(most, math.ceil(ENTRIES_OF_A_USER / (ports * tones)))


def latest_arrived(users: Tensor, count: int) -> Tensor:
    """Each user's last so many soundings that are not zero. One with fewer has zeros first."""
    if users[:, :, -count:].any((1, 3)).all():
        return users[:, :, -count:]
    arrived_last = users.any((1, 3), keepdim=True).argsort(dim=2, stable=True)
    return users.take_along_dim(arrived_last[:, :, -count:], 2)


def soundings_of(users: Tensor) -> Tensor:
    """``[sounding, port, subcarrier]``, without those that are zero."""
    soundings = users.transpose(1, 2).flatten(0, 1)
    is_active = soundings.flatten(1).any(1)
    return soundings if is_active.all() else soundings[is_active]
