"""A report of the received pilots themselves, by random vector quantisation."""

import math

import torch
from torch import Tensor

from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.reports.base import FeedbackLink, Report, Scale, from_bits, to_bits
from pagnn_lightning.radio.devices import in_full_precision
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import normalize_power, power

STAGE_BITS = 10  # The search goes through all the words of a stage.
SURVIVORS = 8  # The best sums so far, from each of which the next stage goes on.
# The direction matters far more than the power, which gets one in ten of the bits beyond 30.
BITS_BEFORE_GAIN, BITS_PER_GAIN_BIT, MAX_GAIN_BITS = 30, 10, 6
GAIN_RANGE_DB = (-6.0, 6.0)  # Of the pilots' power over its long-term mean.
WORDS_KEY = (0, 101)  # It keeps the codebooks' random numbers apart from those of any sample.


class CodebookReport(Report):
    """A report of the received pilots by random vector quantisation.

    It gives their direction as a sum of random codewords, and from 40 bits on their power too. It
    assumes nothing of the channel or the array. One codebook of all the bits could not be searched,
    so each stage of at most ten bits adds a shorter codeword to those of the earlier ones. The base
    station gets the LMMSE estimate from the reported pilots.
    """

    @in_full_precision
    def encode(self, channel: Tensor, link: FeedbackLink) -> Tensor:
        received = link.operator.received(channel)
        widths, gain_scale = _widths(link.bits)
        numbers = _nearest_sum(received, _codebooks(link.operator.pilots, widths, channel.device))
        gain_db = 10 * (power(received).sum(1) / _mean_energy(link)).log10()
        return to_bits([*numbers, gain_scale.cell(gain_db)], [*widths, gain_scale.bits], link.bits)

    @in_full_precision
    def decode(self, bits: Tensor, link: FeedbackLink) -> Tensor:
        widths, gain_scale = _widths(link.bits)
        *numbers, gain_cell = from_bits(bits, [*widths, gain_scale.bits])
        codebooks = _codebooks(link.operator.pilots, widths, bits.device)
        words = [book[number] for book, number in zip(codebooks, numbers, strict=True)]
        direction = normalize_power(torch.stack(words).sum(0), dim=1)
        energy = _mean_energy(link) * 10 ** (gain_scale.middle(gain_cell) / 10)
        return link.operator.back_project(direction * energy.sqrt()[:, None])


def _widths(bits: int) -> tuple[tuple[int, ...], Scale]:
    """The bits of each stage, about equally many, and the scale of the power."""
    gain_bits = min(max(0, bits - BITS_BEFORE_GAIN) // BITS_PER_GAIN_BIT, MAX_GAIN_BITS)
    rest = bits - gain_bits
    stages = math.ceil(rest / STAGE_BITS)
    widths = tuple(len(range(stage, rest, stages)) for stage in range(stages))
    return widths, Scale(*GAIN_RANGE_DB, gain_bits)


def _mean_energy(link: FeedbackLink) -> Tensor:
    """E‖Φh‖², or tr(ΦCΦᴴ)."""
    matrix = link.operator.matrix
    return (matrix @ link.operator.covariance.to(matrix) * matrix.conj()).real.sum()


def _nearest_sum(received: Tensor, codebooks: list[Tensor]) -> Tensor:
    """``[stage, vector]``: the words whose sum has the smallest angle with each vector."""
    vectors, pilots = received.shape
    conjugate = received.conj()[..., None]
    sums = received.new_zeros(vectors, 1, pilots)  # [vector, survivor, pilot]
    numbers = torch.zeros(vectors, 1, 0, dtype=torch.long, device=received.device)
    for stage, words in enumerate(codebooks, start=1):
        # The squared cosine of y with each survivor s plus each word w, but for the factor ‖y‖².
        matches = _energies_of_sums(sums @ conjugate, words @ conjugate)
        cosines = (matches / _energies_of_sums(sums, words)).flatten(1)
        kept = 1 if stage == len(codebooks) else min(SURVIVORS, cosines.shape[1])
        best = cosines.topk(kept).indices
        survivor, word = (best // len(words))[..., None], best % len(words)
        sums = sums.take_along_dim(survivor, 1) + words[word]
        numbers = torch.cat([numbers.take_along_dim(survivor, 1), word[..., None]], 2)
    return numbers[:, 0].T


def _energies_of_sums(first: Tensor, second: Tensor) -> Tensor:
    """‖a + b‖² for each row a of ``first`` and b of ``second``, as ``[..., a, b]``."""
    a, b = (torch.view_as_real(rows).flatten(-2) for rows in (first, second))
    a_energy, b_energy = (rows.square().sum(-1, keepdim=True) for rows in (a, b))
    # One product gives 2·Re(aᴴb) + ‖a‖² + ‖b‖², several times as fast as three sums would.
    left = torch.cat([2 * a, a_energy, torch.ones_like(a_energy)], -1)
    return left @ torch.cat([b, torch.ones_like(b_energy), b_energy], -1).mT


@constant
def _codebooks(pilots: int, widths: tuple[int, ...], device: torch.device) -> list[Tensor]:
    """Each stage's words ``[word, pilot]``, with the power by which that stage lowers the error.

    With b bits, the best quantiser of a direction leaves the error 2^(−b/(pilots − 1)).
    """
    error, codebooks = 1.0, []
    for stage, width in enumerate(widths):
        next_error = error * 2 ** (-width / max(1, pilots - 1))
        words = Draws(WORDS_KEY, [stage]).complex_normal(2**width, pilots)[0]
        codebooks.append((math.sqrt(error - next_error) * normalize_power(words, dim=1)).to(device))
        error = next_error
    return codebooks
