"""What the SRS shows along its subcarriers: spurs, and noise that is not white.

SRS here is complex ``[user, port, subframe, subcarrier]``, and zero where it is not sounded.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.axes import BAND_AXES, fold
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.combs import Comb, for_each_pattern

MIN_TONES, MIN_TONES_FOR_COLOUR = 12, 32
MAX_PORTS = 64
SPUR_CONTRAST = 3.0  # Over the median subcarrier, besides what chance allows.
FLAT_SHARE = 0.01  # Of the change that noise gives the measured subcarriers.
MAX_SPUR_SHARE = 0.1
SIDE_LOBES = 4  # Delays before the strongest path that its own window still reaches.
MAX_SLOPE, MIN_CONTRAST = 4.0, 6.0


def interpolated(srs: Tensor) -> Tensor:
    """Those that the receiver has filled in linearly, or by repeating: ``[subcarrier]``."""
    bands, found = _bands(srs), torch.zeros(srs.shape[-1], dtype=torch.bool)
    places = bands.any((0, 1)).nonzero()[:, 0]
    if len(places) < 2 * MIN_TONES or not bands[..., places].any(1).all():
        return found
    steps = bands[..., places].diff()
    repeats, bends = (power(part).mean((0, 1)) for part in (steps, steps.diff()))
    repeats, bends = (part < FLAT_SHARE * part.quantile(0.9) for part in (repeats, bends))
    is_repeated = repeats.float().mean() > 0.4
    found[places[1:]] = repeats if is_repeated else repeats | pad(bends, (0, 1))
    found[places[0]] = repeats[0] and not is_repeated
    # Beside strong spurs all others look flat too, but measured subcarriers are evenly spread.
    gaps = pad((~found[places]).nonzero()[:, 0], (0, 1), value=len(places)).diff(
        prepend=places[:1] * 0
    )
    return found & (found.sum() > 0.4 * len(places)) & (gaps.max() <= 2 * gaps.median())


def spurs(srs: Tensor) -> Tensor:
    """The subcarriers that stand out from their neighbours for all users: ``[subcarrier]``."""
    found, bands = torch.zeros(srs.shape[-1], dtype=torch.bool), _bands(srs)
    for _ in range(1 + int(MAX_SPUR_SHARE * len(found))):
        masks = bands.any(1, keepdim=True) & ~found
        roughness, counts = (part.sum(0) for part in for_each_pattern(_roughness, bands, masks))
        if (counts > 0).sum() < MIN_TONES:
            break
        roughness = roughness / counts.clamp(min=1)
        least = roughness[counts > 0].median() * (SPUR_CONTRAST + 20 / counts.clamp(min=1).sqrt())
        if not (roughness > least + 1e-4).any():
            return found
        around = pad(roughness, (4, 4)).unfold(0, 9, 1).amax(1)  # A spur roughens its neighbours.
        found = found | ((roughness > least + 1e-4) & (roughness == around))
    return torch.zeros_like(found)


def _roughness(bands: Tensor, sounded: Tensor) -> list[Tensor]:
    """How far each pilot tone is from its neighbours' mean, and 1 for each pilot tone."""
    comb, places = Comb(bands, sounded), sounded.nonzero()[:, 0]
    pilots = comb.srs[..., comb.present]
    roughness, counts = torch.zeros(2, len(bands), len(sounded), dtype=bands.real.dtype)
    if len(places) >= MIN_TONES:
        inner = power(pilots.diff(n=2)).mean(1)
        # An outermost tone shows only in its neighbour's difference, as an inner one does in two.
        ends = 4 * (inner[:, [0, -1]] - 4 * inner[:, [1, -2]]).clamp(min=0)
        roughness[:, places] = torch.cat([ends[:, :1], inner, ends[:, 1:]], 1)
        counts[:, places] = 1
    return [roughness, counts]


def filtered_noise(srs: Tensor) -> float | None:
    """The noise power at the paths' delays, if the receiver has filtered it out of the others.

    It is read just before each user's strongest path, in the directions that hold no channel.
    """
    bands = fold(srs.movedim(0, 1)[None], BAND_AXES)
    bands = bands[bands.flatten(1).any(1)]
    if not len(bands):
        return None
    near, further, lowest, peak = for_each_pattern(_floors, bands, bands.any(1, keepdim=True))
    if not (known := near.isfinite() & (lowest >= 0) & (further > 0)).any():
        return None
    near, further, lowest, peak = near[known], further[known], lowest[known], peak[known]
    # Side lobes, and paths that come early, fall off faster than a filter's passband does.
    is_level = (near / further).median() < MAX_SLOPE
    is_filtered = (lowest / further).quantile(0.75) < 1 / MIN_CONTRAST
    is_floor = 1e-8 < (near / peak).median() < 1 / MIN_CONTRAST  # Not rounding, nor the channel.
    return float(near.mean()) if is_level and is_filtered and is_floor else None


def _floors(bands: Tensor, sounded: Tensor) -> list[Tensor]:
    comb = Comb(bands[:, :MAX_PORTS], sounded)
    if comb.tones < MIN_TONES_FOR_COLOUR or comb.present.float().mean() < 1 - MAX_SPUR_SHARE:
        return [bands.real.new_full([len(bands)], torch.nan)] * 4
    window = torch.hann_window(comb.tones + 2, periodic=False, dtype=bands.real.dtype)[1:-1]
    delays = torch.fft.fft(comb.srs * window / window.norm())  # Earlier ones come first.
    width, ports = max(4, comb.tones // 24), delays.shape[1]
    early = slice(SIDE_LOBES, SIDE_LOBES + 2 * width)
    others = torch.cat([delays[..., : early.start - 1], delays[..., early.stop + 1 :]], -1)
    weakest = torch.linalg.eigh(others @ others.mH)[1][..., : max(1, ports // 2)]
    floors = power(weakest.mH @ delays[..., early]).mean(1).unflatten(1, (2, -1)).mean(2)
    profile = power(delays).mean(1)
    return [*floors.T, profile.unfold(1, width, width).mean(2).amin(1), profile.amax(1)]


def _bands(srs: Tensor) -> Tensor:
    """``[vector, port, subcarrier]``, each at a power of 1."""
    bands = fold(srs.movedim(0, 1)[None], BAND_AXES)
    bands = bands[bands.flatten(1).any(1)]
    return (bands / power(bands).mean((1, 2), keepdim=True).sqrt()).to(torch.complex64)
