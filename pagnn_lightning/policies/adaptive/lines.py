"""The network that refines the Doppler spectra of a user's strong beams and delays.

A line here is a spectral line, which ``solvers/doppler_spectra.py`` calls an atom. It has nothing
to do with the lines of antennas in ``solvers/beams.py``.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm, silu

from pagnn_lightning.policies.adaptive.spectrum import LOG_UNIT
from pagnn_lightning.policies.pagnn.layers import map_features
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.doppler_spectra import Atoms, Evidence

OWN_FEATURES, POOLED_FEATURES, ATOM_FEATURES, BIN_FEATURES = 4, 5, 7, 9
# In beams and delays, from a bin's own place.
_AROUND = [
    *[(0, 0), (-2, 0), (2, 0)],
    *[(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)],
]
MAX_STEP = 8  # A round changes a log power by at most this.


class Neighbours:
    """Sums over the strong bins near each one, whose paths tend to have like Doppler shifts.

    Args:
        places: Their numbers in ``[mode, beam, delay]``, as ``[vector, bin]``.
        bins: The counts of beams and of delays.
    """

    def __init__(self, places: Tensor, bins: Grid) -> None:
        beams, delays = bins
        vector = torch.arange(len(places), device=places.device)[:, None]
        beam, self.delay = places // delays % beams, places % delays
        # A row is one delay of one vector, and a place is one beam of a row.
        self._rows = len(places) * delays
        self._row = (vector * delays + self.delay).flatten()
        steps = upload(torch.tensor(_AROUND), places)
        rows = vector[..., None] * delays + (self.delay[..., None] + steps[:, 1]) % delays
        numbers = (rows * beams + (beam[..., None] + steps[:, 0]) % beams).flatten(0, 1)
        # Sums go in a table with a slot for each strong bin, and a last slot that stays zero.
        # A place uses the slot of its first strong bin in any mode, or the last if it has none.
        self._count = len(numbers)
        slots = numbers.new_full([self._rows * beams], self._count)
        own_slots = torch.arange(self._count, device=places.device)
        slots = slots.scatter_reduce(0, numbers[:, 0], own_slots, "amin")
        self._around = slots[numbers]
        self._place = self._around[:, 0].contiguous()

    def at_place(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Of ``[vector, bin, atom]``: over the modes, and over the nearest places too."""
        table = values.new_zeros(self._count + 1, values.shape[2])
        table = table.index_add(0, self._place, values.flatten(0, 1))
        around = nn.functional.embedding_bag(self._around, table, mode="sum")
        return table.index_select(0, self._place).view_as(values), around.view_as(values)

    def at_delay(self, values: Tensor) -> Tensor:
        """Likewise over all modes and beams at each bin's delay."""
        table = values.new_zeros(self._rows, values.shape[2])
        table = table.index_add(0, self._row, values.flatten(0, 1))
        return table.index_select(0, self._row).view_as(values)


def atom_features(atoms: Atoms, largest_shifts: Tensor) -> Tensor:
    """Each atom's width and shift, and where it lies relative to the user's largest shift.

    Args:
        atoms: The grid.
        largest_shifts: ``[vector]`` in cycles per subframe, and negative where none is given. The
            features that compare with it are then zero.

    Returns:
        ``[vector, atom, feature]``.
    """
    size, largest = atoms.shifts.abs(), largest_shifts[:, None]
    span = 1 - int(atoms.schedule.times[0])
    beyond = (size - largest) / (atoms.widths * atoms.delays)
    prior = [beyond.tanh(), (-beyond.square() / 4).exp(), size / (size + largest.abs() + 1e-4)]
    place = [
        (atoms.widths * atoms.delays * span).log() / 2,
        (atoms.shifts.abs() * atoms.schedule.hops).clamp(max=1),
        (size / (3 * atoms.spread[:, None] + 1e-3)).tanh(),
        (atoms.widths / atoms.widths.amin(1, keepdim=True)).log() / 2,
    ]
    is_given = largest >= 0
    return torch.stack([part * is_given for part in prior] + place, 2)


def bin_features(strength: Tensor, atoms: Atoms, largest_shifts: Tensor) -> Tensor:
    """``[vector, bin, feature]``, from the bins' powers: how strong each is, and of what user."""
    schedule, spread = atoms.schedule, atoms.spread[:, None, None]
    soundings, span = len(schedule.times), 1 - int(schedule.times[0])
    parts = [
        strength.log1p() / LOG_UNIT,
        strength.mean(1, keepdim=True).log1p() / LOG_UNIT,
        upload([math.log(soundings) - 2, math.log(schedule.hops), 2 / soundings], strength),
        (spread * span).tanh(),
        4 * spread,
        (largest_shifts >= 0)[:, None, None].float(),
        (strength / strength.amax(1, keepdim=True)).log() / LOG_UNIT,
    ]
    return torch.cat([part.expand(*strength.shape[:2], -1) for part in parts], 2)


def bounded(outputs: Tensor, limit: float = 4) -> Tensor:
    """About the same near zero, but within plus and minus the limit."""
    return limit * (outputs.float() / limit).tanh()


class LineRound(nn.Module):
    """A learned step of sparse Bayesian learning, which takes s to s·|wᴴC⁻¹y|²/(wᴴC⁻¹w).

    Each atom sees that step for its own bin and for the bin's neighbours, and the bin's state.
    """

    def __init__(self, state_width: int, width: int) -> None:
        super().__init__()
        self.of_evidence = nn.Linear(OWN_FEATURES + POOLED_FEATURES, width, bias=False)
        self.of_atom = nn.Linear(ATOM_FEATURES, width, bias=False)
        self.of_bin = nn.Linear(state_width, width)
        self.hidden = nn.Linear(width, width)
        self.write = nn.Linear(width, 1)
        self.update = nn.Sequential(
            nn.Linear(state_width + width, state_width),
            nn.SiLU(),
            nn.Linear(state_width, state_width),
        )
        nn.init.zeros_(self.write.weight)

    def forward(
        self,
        state: Tensor,
        spectrum: Tensor,
        evidence: Evidence,
        neighbours: Neighbours,
        atoms: Atoms,
        features: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Map the bins' states and their spectra, ``[vector, bin, width]`` and ``[…, atom]``."""
        # It is about 1 where the spectrum fits, and more where the series holds more than that.
        fit_ratio = power(evidence.match) / evidence.expected
        sbl_spectrum = spectrum * (fit_ratio + 0.01)
        total = sbl_spectrum.sum(2, keepdim=True)
        # A strong bin counts for more, but not so much that its side lobes rule all the others.
        compressed = sbl_spectrum * (total + 1).rsqrt()
        at_place, around = neighbours.at_place(compressed)
        pools = [
            sbl_spectrum,
            at_place,
            around,
            neighbours.at_delay(compressed),
            compressed.sum(1, keepdim=True),
        ]
        widths = atoms.widths[:, None]
        densities = [pool / (pool.sum(2, keepdim=True) + 1e-12) / widths + 1e-3 for pool in pools]
        density_around = densities[2]

        # The delay bins are oversampled twice, so the likeliest fine delay is 0 in an even bin and
        # half a cycle in an odd one. This cosine peaks there.
        signs = 1 - 2 * (neighbours.delay[..., None] % 2)
        own_delay = signs * (2 * math.pi * atoms.fine_delays).cos()
        own = [
            (fit_ratio + 0.05).log(),
            (spectrum * evidence.expected + 1e-3).log() / 2,
            (sbl_spectrum + 1e-3).log() / LOG_UNIT,
            own_delay if atoms.delays > 1 else torch.zeros_like(own_delay),
        ]
        pooled = [(density.log() / 2).expand_as(sbl_spectrum) for density in densities]
        # With the features first, each layer is one matrix product.
        inputs = torch.stack(own + pooled)
        hidden = map_features(self.of_evidence.weight, [inputs])
        hidden += self.of_atom(features).movedim(2, 0)[:, :, None]
        hidden += self.of_bin(_normed(state)).movedim(2, 0)[..., None]
        hidden = map_features(self.hidden.weight, [silu(hidden, inplace=True)], self.hidden.bias)
        hidden = silu(hidden, inplace=True)
        step = bounded(map_features(self.write.weight, [hidden], self.write.bias)[0], MAX_STEP)
        start = 0.8 * sbl_spectrum + 0.2 * total * density_around * widths
        summary = (hidden * (sbl_spectrum / total)).sum(3).movedim(0, 2)
        return state + self.update(torch.cat([_normed(state), summary], 2)), start * step.exp()


def _normed(state: Tensor) -> Tensor:
    return rms_norm(state, state.shape[-1:], eps=1.0)
