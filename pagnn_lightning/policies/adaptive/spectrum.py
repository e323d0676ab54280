"""The network that reads a user's angular spectrum off its SRS."""

import math
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, rms_norm, silu, softplus

from pagnn_lightning.radio.angular import Grid, grid_axes, to_angles
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.measures import power, summed_power

BINS_PER_ANTENNA = 4
LOG_UNIT = 4  # The network sees log powers in this unit, which keeps them near 1.
HEADROOM = 4  # A log spectrum stays within this of the periodogram's peak.
GUESS_ERROR_LOGIT = -4  # Untrained, the error of having guessed the spectrum is 2% of it.
FRAME_FEATURES = 5  # Those of :func:`frame_side_information`.
CACHED_CELLS = 12_288  # Passed through a round at once, so that they stay in a CPU's cache.
MIN_CONVOLVED = 512  # For fewer cells, setting up a convolution takes longer than it saves.


def angle_bins(grid: Grid) -> Grid:
    """The spectrum's grid: 4 angles an antenna, which is 2 × 2 for a UPA."""
    return tuple(size * BINS_PER_ANTENNA // len(grid) for size in grid)


def to_cells(values: Tensor, grid: Grid) -> Tensor:
    """``[vector, feature, *bins]`` to ``[vector, *grid, feature × 4]``.

    The network works on one cell per antenna, whose four bins are features: a quarter of the
    cost of working on the bins themselves.
    """
    if len(grid) == 1:
        return values.unflatten(2, (*grid, 4)).transpose(1, 2).flatten(2)
    # This is `pixel_unshuffle`, but with the features outermost in memory, which copies faster.
    quarters = values.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    return quarters.permute(1, 3, 5, 0, 2, 4).flatten(0, 2).movedim(0, -1)


def to_bins(cells: Tensor, grid: Grid) -> Tensor:
    """The inverse of :func:`to_cells`."""
    if len(grid) == 1:
        return cells.unflatten(2, (-1, 4)).transpose(1, 2).flatten(2)
    return nn.functional.pixel_shuffle(cells.movedim(-1, 1), 2)


def shape_feature_count(array_axes: int) -> int:
    """How many :func:`shape_features` there are."""
    return 1 + 2 * array_axes


def fit_feature_count(array_axes: int) -> int:
    """How many :func:`fit_features` there are."""
    return 2 * shape_feature_count(array_axes) + 2


def shape_features(angles: Tensor, grid: Grid) -> Tensor:
    """Describe beams by what a common phase leaves unchanged.

    Args:
        angles: Beam outputs in units of the noise, ``[vector, subframe, *bins]``.
        grid: The array's shape.

    Returns:
        The log power, then the real and imaginary coherence with the next bin along each axis,
        averaged over subframes: ``[vector, 1 + 2·axes, *bins]``.
    """
    subframes = angles.shape[1]
    strength = 1 + summed_power(angles, 1) / subframes
    features = [strength.log() / LOG_UNIT]
    conjugates, scales = angles.conj().resolve_conj(), strength.rsqrt()
    for axis, size in zip(grid_axes(grid), grid, strict=True):
        # Undo the phase step that comes from measuring at the array's edge, not its centre.
        step = math.pi * (size - 1) / angles.shape[axis]
        products = (angles * conjugates.roll(-1, axis)).sum(1)
        products = products * (complex(math.cos(step), -math.sin(step)) / subframes)
        both_scales = scales * scales.roll(-1, axis)
        features += [products.real * both_scales, products.imag * both_scales]
    return torch.stack(features, 1)


def fit_features(residual: Tensor, spectrum: Tensor, grid: Grid) -> Tensor:
    """The spectrum so far, and each angle's amplitude with the other angles' leakage removed."""
    beams = to_angles(residual, grid, angle_bins(grid))[:, None]
    expected = 1 + spectrum[:, None]
    parts = [
        shape_features(beams * expected, grid),
        shape_features(2 * beams * expected.sqrt(), grid),
        expected.log() / LOG_UNIT,
        power(beams).log1p(),
    ]
    return torch.cat(parts, 1)


def first_guess(features: Tensor) -> Tensor:
    """log s = log(1 + periodogram) − 1, ``[vector, 1, *bins]``, from the shape's features."""
    return LOG_UNIT * features[:, :1] - 1


def limited(log_spectrum: Tensor, guess: Tensor) -> Tensor:
    """Keep a log spectrum from rising far above the periodogram's peak.

    Up there the estimate is the SRS itself, so no gradient would lead back.
    """
    ceiling = guess.amax(tuple(range(1, guess.ndim)), keepdim=True) + HEADROOM
    return ceiling - softplus(ceiling - log_spectrum)


def frame_side_information(
    speed: float, doppler_rad: float, subframes: int, horizon: float
) -> list[float]:
    """The network's ``FRAME_FEATURES`` inputs that describe the frame.

    They are ``speed`` as it is given, how far a phase can turn over the soundings and up to the
    horizon, and two functions of the count of soundings.

    Args:
        speed: Any measure of the users' speed.
        doppler_rad: The largest normalised Doppler shift, in radians per subframe.
        subframes: The sounded subframes.
        horizon: Subframes from the last sounded one to the predicted one.
    """
    over_soundings = math.tanh(doppler_rad * (subframes - 1) / 2)
    ahead = math.tanh(doppler_rad * horizon / 2)
    return [speed, over_soundings, ahead, 2 / subframes - 1, math.log(subframes)]


class CircularBlock(nn.Module):
    """A residual update of each cell from itself, its neighbours and the mean of all cells."""

    def __init__(self, width: int, array_axes: int) -> None:
        super().__init__()
        self.axes = tuple(range(-1 - array_axes, -1))
        self.local = nn.Linear((1 + 2 * array_axes) * width, width)
        self.overall = nn.Linear(width, width, bias=False)
        nn.init.zeros_(self.overall.weight)

    def pooled_update(self, active: Tensor) -> Tensor:
        """The part of each cell's update that comes from means over the grid."""
        return self.overall(active.mean(self.axes, keepdim=True))

    def forward(self, cells: Tensor) -> Tensor:
        active = silu(cells)
        overall = self.pooled_update(active)
        is_plain_inference = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
        if not (is_plain_inference and cells.is_cpu and cells.shape[:-1].numel() >= MIN_CONVOLVED):
            around = [active.roll(shift, axis) for axis in self.axes for shift in (-1, 1)]
            return cells + self.local(torch.cat([active, *around], -1)) + overall
        # The same sum, added up in place and a few spectra at a time.
        total = (cells + overall).contiguous()
        sums, spectra = (values.flatten(0, self.axes[0] - 1) for values in (total, active))
        at_once = _fitting_the_cache(spectra)
        for part, near in zip(sums.split(at_once), spectra.split(at_once), strict=True):
            part += self._convolved(near)
        return total

    def _convolved(self, active: Tensor) -> Tensor:
        """``local`` of each cell and its neighbours, as one convolution along each axis.

        A CPU runs those twice as fast as the products, and they need no shifted copies.
        """
        own, *of_other_axis, right, left = self.local.weight.split(active.shape[-1], 1)
        rows = active.shape[-3] if of_other_axis else 1
        cells = active.reshape(-1, rows, *active.shape[-2:])  # [spectrum, row, column, feature]
        along_rows = torch.stack([left, own, right], 2)[:, :, None]
        total = conv2d(_wrapped(cells, 2).movedim(3, 1), along_rows, self.local.bias)
        if of_other_axis:
            below, above = of_other_axis
            along_columns = torch.stack([above, below], 2)[..., None]
            total += conv2d(_wrapped(cells, 1).movedim(3, 1), along_columns, dilation=(2, 1))
        return total.movedim(1, 3).reshape(active.shape)


class BeamDelayBlock(CircularBlock):
    """For cells ``[vector, mode, beam, delay, feature]``.

    A cell also takes in the mean over the modes at its place, over all beams at its delay, and
    over all delays in its beam.
    """

    def __init__(self, width: int, array_axes: int) -> None:
        super().__init__(width, array_axes)
        self.means = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(3))
        for weight in self.means.parameters():
            nn.init.zeros_(weight)

    def pooled_update(self, active: Tensor) -> Tensor:
        of_place, of_delay, of_beam = self.means
        place, beam = active.mean(1, keepdim=True), active.mean(3, keepdim=True)
        delay = place.mean(2, keepdim=True)
        overall = self.overall(delay.mean(3, keepdim=True))
        return (of_place(place) + of_delay(delay)) + (of_beam(beam) + overall)


class SpectrumRound(nn.Module):
    """Take in features on the angle bins, update the hidden state, and give outputs on the bins."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        layers: int,
        array_axes: int,
        block: type[CircularBlock] = CircularBlock,
    ) -> None:
        super().__init__()
        self.read = nn.Linear(BINS_PER_ANTENNA * inputs, width)
        self.blocks = nn.Sequential(*(block(width, array_axes) for _ in range(layers)))
        self.write = nn.Linear(width, BINS_PER_ANTENNA * outputs)
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def forward(
        self, state: Tensor, features: Tensor, grid: Grid, together: int = 1
    ) -> tuple[Tensor, Tensor]:
        """Map the state ``[vector, *grid, width]`` and features ``[vector, feature, *bins]``.

        Each ``together`` consecutive vectors are one user's modes, which the blocks may mix. It
        returns the new state, and the outputs ``[vector, output, *bins]``.
        """
        state = state.expand(len(features), *state.shape[-1 - len(grid) :])
        at_once = together * max(1, _fitting_the_cache(state) // together)
        if len(state) > at_once and not torch.is_grad_enabled():
            parts = zip(state.split(at_once), features.split(at_once), strict=True)
            results = [self(*part, grid, together) for part in parts]
            new_states, part_outputs = zip(*results, strict=True)
            return torch.cat(new_states), torch.cat(part_outputs)
        state = state + self.read(to_cells(features, grid))
        state = self.blocks(state.unflatten(0, (-1, together))).flatten(0, 1)
        outputs = self.write(rms_norm(state, state.shape[-1:], eps=1.0))
        return state, to_bins(outputs.float(), grid)


class Context(nn.Module):
    """The first hidden state: each cell's place, the array's size and the link's settings."""

    def __init__(self, settings: int, width: int, array_axes: int) -> None:
        super().__init__()
        self.embed = nn.Linear(4 * array_axes + settings, width)

    def forward(self, grid: Grid, *settings: float, full_grid: Grid | None = None) -> Tensor:
        """``[*grid, width]``. If the grid stands for a larger one, the sizes are that one's."""
        sizes = []
        for size in full_grid or grid:
            sizes += [math.log(size / 32) / 2, 4 / max(size, 2)]
        constants = torch.tensor([*sizes, *settings]).expand(*grid, -1)
        return self.embed(upload(torch.cat([_places(grid), constants], -1), self.embed.weight))


def _wrapped(values: Tensor, axis: int) -> Tensor:
    """Padded along the axis by one entry at each end, which comes from the other end."""
    return torch.cat([values.narrow(axis, -1, 1), values, values.narrow(axis, 0, 1)], axis)


def _fitting_the_cache(cells: Tensor) -> int:
    """How many of ``[vector, *grid, feature]`` to work on at once. A GPU takes them all."""
    if not cells.is_cpu:
        return max(1, len(cells))
    return max(1, CACHED_CELLS // math.prod(cells.shape[1:-1]))


@lru_cache(maxsize=64)
def _places(grid: Grid) -> Tensor:
    """How far each cell is from broadside, and whether it is near endfire: ``[*grid, 2·axes]``."""
    axes = (2 * torch.fft.fftfreq(size) for size in grid)
    distance = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).abs()
    return torch.cat([2 * distance - 1, distance**8], -1)
