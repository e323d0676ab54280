"""What the SRS shows along its subcarriers: their order, spurs, and noise that is not white.

SRS here is complex ``[user, port, subframe, subcarrier]``, and zero where it is not sounded.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.delays import hann, short_comb
from pagnn_lightning.receiver.statistics.users import a_few_users, soundings_of
from pagnn_lightning.solvers.combs import Comb, for_each_pattern

MAX_PORTS = 64
SPUR_REACH = 4  # A spur roughens so many subcarriers on either side.
SIDE_LOBES = 4  # Delays before the strongest path that its own window still reaches.


def is_in_fft_order(srs: Tensor) -> bool:
    """Whether the band's upper half comes first: its ends then join, and its middle does not."""
    bands = _bands(a_few_users(srs))
    bands = bands[(bands.any(1) == bands[0].any(0)).all(1)]
    places = bands[0].any(0).nonzero()[:, 0]
    middle = int((places < (srs.shape[-1] + 1) // 2).sum())
    if min(middle, len(places) - middle) < thresholds.MIN_TONES // 2:
        return False
    # Each sounding's mean delay turns its phase along the band, and is taken out first.
    pilots, gaps = bands[..., places], places.diff(append=places[:1] + srs.shape[-1])
    products = (pilots.roll(-1, 2) * pilots.conj()).sum(1)
    turn = products[:, gaps == gaps.min()].sum(1, keepdim=True).angle() / gaps.min()
    continued = pilots * torch.polar(torch.ones(()), turn * gaps)[:, None]
    changes = power(pilots.roll(-1, 2) - continued).mean((0, 1))
    # A spur would roughen both of its sides.
    elsewhere = changes[[-1, middle - 2, middle]].max() + thresholds.ROUNDING
    return bool(changes[middle - 1] > _least_contrast(bands[..., 0].numel()) * elsewhere)


def interpolated(srs: Tensor) -> Tensor:
    """Those that the receiver has filled in linearly, or by repeating: ``[subcarrier]``."""
    found, sounded = torch.zeros(srs.shape[-1], dtype=torch.bool), soundings_of(srs).any(1)
    places = sounded[0].nonzero()[:, 0]
    if len(places) < 2 * thresholds.MIN_TONES or (sounded != sounded[0]).any():
        return found
    steps = _bands(a_few_users(srs))[..., places].diff()
    repeats, is_straight = _is_flat(steps), _is_flat(steps.diff())
    if repeats.float().mean() > thresholds.MIN_INTERPOLATED_SHARE:
        is_filled = pad(repeats, (1, 0))
    else:
        is_filled = torch.cat([repeats[:1], repeats | pad(is_straight, (0, 1))])
    # Beside strong spurs all others look flat too, but measured subcarriers are evenly spread.
    gaps = pad(~is_filled, (1, 1), value=True).nonzero()[:, 0].diff()
    is_even = gaps.max() <= 2 * gaps.median()
    if is_even and is_filled.float().mean() > thresholds.MIN_INTERPOLATED_SHARE:
        found[places] = is_filled
    return found


def spurs(srs: Tensor) -> Tensor:
    """The subcarriers that stand out from their neighbours for all users: ``[subcarrier]``."""
    found, bands = torch.zeros(srs.shape[-1], dtype=torch.bool), _bands(srs)
    while found.float().mean() <= thresholds.MAX_FILLED_SHARE:
        masks = bands.any(1, keepdim=True) & ~found
        roughness, counts = (part.sum(0) for part in for_each_pattern(_roughness, bands, masks))
        if (counts > 0).sum() < thresholds.MIN_TONES:
            break
        roughness = roughness / counts.clamp(min=1)
        # The ports may all see one spur, so only the soundings count as independent.
        usual = roughness[counts > 0].median() + thresholds.ROUNDING
        stands_out = roughness > usual * _least_contrast(counts.clamp(min=1))
        if not stands_out.any():
            return found
        around = max_pool1d(roughness[None], 2 * SPUR_REACH + 1, 1, SPUR_REACH)[0]
        found = found | (stands_out & (roughness == around))
    return torch.zeros_like(found)


def filtered_noise(srs: Tensor) -> float | None:
    """The noise power at the paths' delays, if the receiver has filtered it out of the others.

    It is read just before each user's strongest path, in the directions that hold no channel.
    """
    bands = soundings_of(a_few_users(srs[:, :MAX_PORTS, -1:]))
    floors = torch.stack(for_each_pattern(_floors, bands, bands.any(1, keepdim=True)))
    near, further, lowest, peak = floors[:, floors[1] > 0]
    if not len(near):
        return None
    # Side lobes, and paths that come early, fall off faster than a filter's passband does.
    is_level = (near / further).median() < thresholds.CLEAR_RATIO
    is_filtered = (further / lowest).quantile(0.25) > thresholds.OUTLIER_RATIO
    is_floor = thresholds.ROUNDING < (near / peak).median() < 1 / thresholds.OUTLIER_RATIO
    return float(near.mean()) if is_level and is_filtered and is_floor else None


def _least_contrast(entries: Tensor | int) -> Tensor | float:
    """The ratio of two mean powers of so many entries each that is both large and significant."""
    return thresholds.CLEAR_RATIO * (1 + thresholds.SIGMAS * (2 / entries) ** 0.5)


def _is_flat(differences: Tensor) -> Tensor:
    powers = power(differences).mean((0, 1))
    return powers < thresholds.MAX_INTERPOLATED_BEND * powers.quantile(0.9)


def _roughness(bands: Tensor, sounded: Tensor) -> list[Tensor]:
    """How far each pilot tone is from its neighbours' mean, and 1 for each pilot tone."""
    comb, places = Comb(bands, sounded), sounded.nonzero()[:, 0]
    pilots = comb.srs[..., comb.present]
    roughness, counts = torch.zeros(2, len(bands), len(sounded), dtype=bands.real.dtype)
    if len(places) >= thresholds.MIN_TONES:
        inner = power(pilots.diff(n=2)).mean(1)
        # An outermost tone shows only in its neighbour's difference, as an inner one does in two.
        ends = 4 * (inner[:, [0, -1]] - 4 * inner[:, [1, -2]]).clamp(min=0)
        roughness[:, places] = torch.cat([ends[:, :1], inner, ends[:, 1:]], 1)
        counts[:, places] = 1
    return [roughness, counts]


def _floors(bands: Tensor, sounded: Tensor) -> list[Tensor]:
    """The floor next to the paths and further off, the lowest anywhere, and the peak."""
    comb = short_comb(bands, sounded)
    width, ports = max(SIDE_LOBES, comb.tones // 24), comb.srs.shape[1]
    early = slice(SIDE_LOBES, SIDE_LOBES + 2 * width)
    has_gaps = (~comb.present).float().mean() > thresholds.MAX_FILLED_SHARE / 2
    if comb.tones < 2 * (early.stop + SIDE_LOBES) or has_gaps:
        return [bands.real.new_zeros(len(bands))] * 4
    delays = torch.fft.fft(comb.srs * hann(comb.tones), norm="ortho")  # Earlier ones come first.
    profile = power(delays).mean(1)
    lowest = profile.unfold(1, width, width).mean(2).amin(1)
    beside = profile[:, early]
    # Without the channel's directions that is lower still, so they matter only if it stands out.
    if (beside[:, width:].mean(1) > thresholds.OUTLIER_RATIO * lowest).any():
        others = torch.cat([delays[..., : early.start - 1], delays[..., early.stop + 1 :]], -1)
        weakest = torch.linalg.eigh(others @ others.mH)[1][..., : max(1, ports // 2)]
        beside = power(weakest.mH @ delays[..., early]).mean(1)
    near, further = beside.unflatten(1, (2, -1)).mean(2).T
    return [near, further, lowest, profile.amax(1)]


def _bands(srs: Tensor) -> Tensor:
    """``[sounding, port, subcarrier]``, each at a power of 1."""
    bands = soundings_of(srs)
    return (bands * power(bands).mean((1, 2), keepdim=True).rsqrt()).to(torch.complex64)
