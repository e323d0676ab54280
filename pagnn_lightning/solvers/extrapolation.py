"""Linear prediction in time, for every bin of a spectrum at once.

The sequences have a few subframes and there are thousands of them, so each recursion runs over
lists of subframes whose entries are whole tensors. The latest subframe comes first.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pagnn_lightning.radio.measures import power

LOADING = 1e-4  # Of a sequence's power, added to its noise, which keeps float32 stable.


def wiener_extrapolate(
    samples: Sequence[Tensor], strength: Tensor, recent: Sequence[Tensor], ahead: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """The Wiener prediction of a sequence in noise of power 1, by Levinson's recursion.

    Args:
        samples: z(0), z(−1), …, z(1 − L).
        strength: r(0), where r(k) = E[a(t + k)·a(t)*] for the sequence without its noise.
        recent: r(1), …, r(L − 1).
        ahead: r(h), …, r(h + L − 1), for the horizon h.

    Returns:
        The prediction of a(h), and its error variance.
    """
    innovation_power = 1 + (1 + LOADING) * strength
    mean = ahead[0] / innovation_power * samples[0]
    error = strength - power(ahead[0]) / innovation_power
    taps: list[Tensor] = []  # z(0) + Σ taps[i]·z(−1 − i) is what the earlier samples don't explain.
    for order in range(1, len(samples)):
        reflection = (
            -_plus_products(recent[order - 1], taps, recent[: order - 1][::-1]) / innovation_power
        )
        taps = _with_reflection(taps, reflection)
        innovation_power = (innovation_power * (1 - power(reflection))).clamp(min=1)
        # The same filter, backwards, gives the oldest sample's innovation.
        innovation = _plus_products(samples[order], [t.conj() for t in taps], samples[:order][::-1])
        cross = _plus_products(ahead[order], taps, ahead[:order][::-1])
        mean = mean + cross / innovation_power * innovation
        error = error - power(cross) / innovation_power
    return mean, error.clamp(min=0)


def burg_extrapolate(
    samples: Tensor, order: int, horizon: float, pool: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Fit an autoregressive model to each sequence by Burg's method, and run it ahead.

    Args:
        samples: ``[subframe, ...]``, oldest first.
        order: The model's, below the number of subframes.
        horizon: Subframes from the last one to the predicted one.
        pool: Averages a statistic ``[...]`` over the sequences that are to share a model.

    Returns:
        The prediction, and its error variance over the sequence's power.
    """
    if order == 0:
        return samples[-1], torch.zeros_like(samples[-1].real)
    forward = backward = samples  # The errors of predicting in each direction.
    taps: list[Tensor] = []
    innovation = torch.ones_like(samples[0].real)
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        both = pool((power(forward) + power(backward)).sum(0)).clamp(min=1e-20)
        reflection = -2 * pool((forward * backward.conj()).sum(0)) / both
        forward, backward = forward + reflection * backward, backward + reflection.conj() * forward
        taps = _with_reflection(taps, reflection)
        innovation = innovation * (1 - power(reflection))

    zero = torch.zeros_like(samples[0])
    values = list(samples.flip(0))
    response = [torch.ones_like(zero)]  # The model's response to one innovation.
    spread = torch.zeros_like(innovation)  # The error in units of the innovation's power.
    for step in range(math.ceil(horizon)):
        spread = spread + power(response[0]) * min(1, horizon - step) ** 2
        values = [-_plus_products(zero, taps, values), *values[:order]]
        response = [-_plus_products(zero, taps, response), *response[:order]]
    if horizon % 1:  # Between two steps, the size and the phase move evenly.
        ratio = (values[0] / values[1]).where(values[0] * values[1] != 0, 1)
        values[0] = values[1] * ratio ** (horizon % 1)
    return values[0], (innovation * spread).clamp(0, 1)


def _with_reflection(taps: list[Tensor], reflection: Tensor) -> list[Tensor]:
    """The prediction-error filter of the next order."""
    mirrored = zip(taps, reversed(taps), strict=True)
    return [*(tap + reflection * other.conj() for tap, other in mirrored), reflection]


def _plus_products(first: Tensor, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """first + Σ left[i]·right[i], as far as the shorter goes."""
    return sum((a * b for a, b in zip(left, right, strict=False)), first)
