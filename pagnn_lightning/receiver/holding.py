"""The prediction that needs no model: each user's last sounding, and the error that it has."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import summed_power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.motion import change_at
from pagnn_lightning.solvers.combs import interpolate

LEAST_SHARE = 0.02  # The last sounding keeps its direction, however little is left of it.
LEAST_STRENGTH = 1e-3  # Of the noise power.


@dataclass(frozen=True)
class Holding:
    """All but ``latest`` are ``[sample, 1, user, horizon, 1]``.

    Attributes:
        latest: On each subcarrier, the last sounding that it has had. A comb is filled in.
        strength: The channel's power.
        most_error: An upper bound on the mean squared error of ``latest``.
        share: The factor on ``latest`` that lowers its error most, which leaves ``shrunk_error``.
    """

    latest: Tensor
    strength: Tensor
    most_error: Tensor
    share: Tensor
    shrunk_error: Tensor

    @classmethod
    def of(
        cls, srs: Tensor, noise_power: float, horizons: list[float], doppler: float = 0.0
    ) -> "Holding":
        """The SRS shows how its soundings differ at each lag, and the nearest lag counts.

        A user with no pair of soundings is taken to have the largest Doppler shift ``doppler``.
        """
        sounded = srs.any(Axis.ANTENNA, keepdim=True)
        numbers = torch.arange(srs.shape[Axis.SUBFRAME], device=srs.device)
        last = (sounded * numbers[:, None]).amax(Axis.SUBFRAME, keepdim=True)
        ever = sounded.any(Axis.SUBFRAME, keepdim=True)
        latest = interpolate(
            srs.gather(Axis.SUBFRAME, last.expand_as(srs[:, :, :, :1])), ever.cpu()
        )
        ages = ((numbers[-1] - last) * ever).sum(-1) / ever.sum(-1).clamp(min=1)
        leads = ages[:, 0] + srs.real.new_tensor(horizons)  # [sample, user, horizon]

        received, changes, counts = _by_lag(srs, sounded)
        strength = (received - noise_power).clamp(min=LEAST_STRENGTH * noise_power)
        distances = (numbers.clamp(min=1) / leads[..., None].clamp(min=1)).log().abs()
        lags = distances.where(counts[:, :, None] > 0, torch.inf).argmin(-1)
        seen = (changes.gather(2, lags) - 2 * noise_power).clamp(min=0)
        count = counts.gather(2, lags)
        sampling_error = thresholds.CANDIDATE_SIGMAS * count.clamp(min=1).rsqrt()
        doubt = 2 * noise_power * (thresholds.GIVEN_NOISE_DOUBT + sampling_error)
        growth = (leads / lags.clamp(min=1)).square()
        assumed = 2 * strength * change_at(doppler) * leads.square()

        def at_horizons(change: Tensor) -> Tensor:
            """It grows with the square of the time, until nothing of the channel is left."""
            grown = change.where(count > 0, assumed).clamp(min=0)
            return grown.minimum(seen.maximum(2 * strength))

        # What the noise could explain is not taken to grow, unless a bound is wanted.
        change = at_horizons(seen + (seen - doubt).clamp(min=0) * (growth - 1))
        most_change = at_horizons((seen + doubt) * growth.clamp(min=1))

        share = ((strength - change / 2) / (strength + noise_power)).clamp(LEAST_SHARE, 1)
        shrunk = (1 - share) ** 2 * strength + share * change.minimum(2 * strength)
        parts = strength, most_change + noise_power, share, shrunk + share.square() * noise_power
        return cls(latest, *(part[:, None, :, :, None] for part in parts))


def blended_error(weight: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """That of a blend of two predictions with these errors, where the first has that weight.

    The worse one is taken to have the better one's error, and an independent one on top.
    """
    least = first.minimum(second)
    return least + weight**2 * (first - least) + (1 - weight) ** 2 * (second - least)


def _by_lag(srs: Tensor, sounded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each user's mean power; and for each lag the mean of |y(t + lag) − y(t)|², and its entries.

    They are ``[sample, user, 1 or lag]``, and the lag 0 has no entries.
    """
    ports, masks = srs.shape[Axis.ANTENNA], sounded[:, 0]  # [sample, user, subframe, subcarrier]
    entries = ports * masks.sum((2, 3))
    received = summed_power(srs, Axis.ANTENNA).sum((2, 3)) / entries.clamp(min=1)
    changes, counts = [torch.zeros_like(received)], [torch.zeros_like(entries)]
    for lag in range(1, srs.shape[Axis.SUBFRAME]):
        both = masks[:, :, lag:] & masks[:, :, :-lag]
        distances = summed_power(srs[:, :, :, lag:] - srs[:, :, :, :-lag], Axis.ANTENNA)
        counts.append(ports * both.sum((2, 3)))
        changes.append((distances * both).sum((2, 3)) / counts[-1].clamp(min=1))
    return received[..., None], torch.stack(changes, 2), torch.stack(counts, 2).to(received)
