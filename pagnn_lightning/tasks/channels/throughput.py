"""The bits that 5G link adaptation delivers, through Sionna's abstraction of the physical layer.

Each user reports the SINR that it had in the frame before. The base station lowers that wherever
it now gives the user less power, and then by a back-off. It sends one block with the fastest
modulation and coding scheme that should get through, if any should. An outer loop would steer the
back-off by the acknowledgements until a tenth of the blocks fail, so the scores are those at the
least back-off that meets this target.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.errors import import_extra
from pagnn_lightning.isolation import own_random_numbers
from pagnn_lightning.radio.measures import power
from pagnn_lightning.tasks.metrics import SampleMoments

ERROR_TARGET = 0.1
BACK_OFFS_DB = torch.arange(-2, 20.01, 0.25)
SCHEMES = {"mcs_table_index": 2, "mcs_category": 1}  # The downlink's table with 256-QAM.
SYMBOLS = 12  # Of a slot's 14, those that carry data.
MIN_SUBCARRIERS = 48  # A narrower link is repeated, so that a block has a realistic size.
LOWEST_SINR = 10 ** (-5 / 10)  # Where Sionna's tables end. Below it, every block counts as lost.
# Sionna has no curves for the schemes 0 and 1, whose code rates take repetition. They count as the
# code of scheme 2, repeated this often: the ratio of the rates.
REPETITIONS = torch.tensor([308 / 120, 308 / 193, 1])
FIRST_CURVE = len(REPETITIONS) - 1
USED_SHARE, LEAST_POWER = 0.1, 0.01  # A stream carries data above that share of the strongest.


def expected_sinr(reported: Tensor, earlier: Tensor, precoder: Tensor) -> Tensor:
    """A report ``[sample, subcarrier, user]``, less the power that its user has lost since.

    A precoder may drop a user from one frame to the next, and no back-off would cover that. Both
    precoders are ``[sample, subcarrier, antenna, user]``.
    """
    before, now = (power(beams).sum(-2) for beams in (earlier, precoder))
    return reported * (now / before).where(now < before, 1)


def allocations(
    reported: Tensor, actual: Tensor, earlier: Tensor, precoder: Tensor, streams: int
) -> tuple[Tensor, Tensor]:
    """For users with several streams, the two SINRs as ``[sample, subcarrier × stream, user]``.

    A user's one block lies on the streams and subcarriers on which the base station has put power.
    The others are 0. Its report holds for its earlier ones, less any loss of their mean power.
    """
    parts, levels = [], []
    for ratios, beams in ((reported, earlier), (actual, precoder)):
        powers, ratios = (
            x.unflatten(2, (-1, streams)).mT.flatten(1, 2) for x in (power(beams).sum(2), ratios)
        )
        is_used = powers > USED_SHARE * powers.amax(1, keepdim=True).clamp(min=LEAST_POWER)
        parts.append(ratios.clamp(min=1e-6) * is_used)
        levels.append((powers * is_used).sum(1, True) / is_used.sum(1, True).clamp(min=1))
    return parts[0] * (levels[1] / levels[0]).where(levels[1] < levels[0], 1), parts[1]


@own_random_numbers()  # Sionna also draws whether each block is lost, which is not used.
def deliveries(expected: Tensor, actual: Tensor, streams: int | None = None) -> tuple[Tensor, ...]:
    """What each back-off gives, from two SINRs ``[sample, subcarrier, user]``.

    With ``streams`` they are :func:`allocations`, and a block fills only what is not 0.

    Returns:
        Quantities ``[sample]``: for each back-off the expected bits per resource element, then for
        each the blocks expected to fail, then for each the blocks sent.
    """
    abstraction, choose, _ = _sionna()
    if not streams:
        expected, actual = expected.clamp(min=1e-6), actual.clamp(min=1e-6)
    has_both = ((expected > 0).any(1) & (actual > 0).any(1)).cpu()
    # Sionna takes no user without resources, so those get some, and are then sent nothing.
    expected, actual = (x.where(has_both[:, None].to(x.device), 1e-6) for x in (expected, actual))
    slot, whole = _as_slot(expected), _as_slot(actual)[0, ..., 0, 0].numel()
    feedback = abstraction(choose(sinr=slot, **SCHEMES), sinr=slot, **SCHEMES)[2]
    assumed = feedback * 10 ** (-BACK_OFFS_DB[:, None, None] / 10)  # [back-off, sample, user]
    elements = _elements(_as_slot(actual)).expand(assumed.shape)
    schemes = choose(sinr_eff=assumed, num_allocated_re=elements, **SCHEMES)
    for _ in range(FIRST_CURVE):  # Sionna's choice stops at its first curve.
        schemes = schemes - (_block_errors(schemes, assumed, elements) > ERROR_TARGET).int()
    is_sent = _block_errors(schemes, assumed, elements) <= ERROR_TARGET
    bits, errors = (part * is_sent for part in transmit(schemes, actual))
    parts = bits * (1 - errors) / (whole / (streams or 1)), errors, is_sent
    return torch.cat([part.sum(-1) for part in parts]).to(actual.device).unbind()


def transmit(schemes: Tensor, sinr: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's bits and its chance of being lost, in the shape of its scheme's number.

    Args:
        schemes: ``[choice, sample, user]``.
        sinr: ``[sample, subcarrier, user]``.
    """
    slot, nr = _as_slot(sinr), import_extra("sionna.phy.nr.utils", "cdl")
    used, places = schemes.unique(return_inverse=True)
    every = used[:, None, None].expand(-1, *schemes.shape[1:])
    symbol = slot[:, :1].expand(len(used), -1, -1, -1, -1, -1)
    seen = _sionna().effective_sinr(symbol, mcs_index=every, **SCHEMES).gather(0, places)
    elements = _elements(slot).to(schemes).expand_as(schemes)
    table = SCHEMES["mcs_table_index"]
    order, rate = nr.decode_mcs_index(schemes, table, is_pusch=False, device="cpu")
    bits = nr.calculate_tb_size(
        order, rate, num_coded_bits=order * elements, return_cw_length=False, device="cpu"
    )
    return bits[0].float(), _block_errors(schemes, seen, elements)


def _block_errors(schemes: Tensor, effective_sinr: Tensor, elements: Tensor) -> Tensor:
    """The chance that a block of so many resource elements is lost."""
    repetitions = REPETITIONS[schemes.clamp(max=FIRST_CURVE)]
    combined = effective_sinr * repetitions
    errors = _sionna().abstraction(
        schemes.clamp(min=FIRST_CURVE),
        sinr_eff=combined,
        num_allocated_re=(elements / repetitions).int(),
        **SCHEMES,
    )[3]
    return errors.clamp(0, 1).where(combined >= LOWEST_SINR, 1)


class _AtTheTarget(SampleMoments):
    def __init__(self) -> None:
        super().__init__(quantities=3 * len(BACK_OFFS_DB))

    def linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        _, failed, sent = mean.view(3, -1)
        meets = (failed <= ERROR_TARGET * sent).nonzero().flatten().tolist()
        settled = slice(meets[0] if meets else len(BACK_OFFS_DB) - 1, None, len(BACK_OFFS_DB))
        slope = torch.zeros_like(mean)
        value, slope[settled] = self.at_the_back_off(*mean[settled])
        return value, slope

    def at_the_back_off(self, bits: Tensor, failed: Tensor, sent: Tensor) -> tuple[Tensor, Tensor]:
        """The metric from the three means at the settled back-off, and its slope along each."""
        raise NotImplementedError


class Throughput(_AtTheTarget):
    """The users' delivered bits per resource element, in bit/s/Hz, and their standard error."""

    def at_the_back_off(self, bits: Tensor, failed: Tensor, sent: Tensor) -> tuple[Tensor, Tensor]:
        return bits, bits.new_tensor([1, 0, 0])


class BlockErrorRate(_AtTheTarget):
    """The share of the blocks that fail. It exceeds the target only if no back-off meets that."""

    def at_the_back_off(self, bits: Tensor, failed: Tensor, sent: Tensor) -> tuple[Tensor, Tensor]:
        sent = sent.clamp(min=1e-12)
        return failed / sent, torch.stack([0 * sent, 1 / sent, -failed / sent**2])


def _elements(slot: Tensor) -> Tensor:
    """Each user's resource elements, ``[sample, user]``."""
    return (slot > 0).sum((1, 2, 4), dtype=torch.int32)


def _as_slot(sinr: Tensor) -> Tensor:
    """Sionna's ``[sample, symbol, subcarrier, user, stream]``, in which 0 would mean unused."""
    wide = sinr.float().cpu().repeat(1, math.ceil(MIN_SUBCARRIERS / sinr.shape[1]), 1)
    return wide[:, None, :, :, None].expand(-1, SYMBOLS, -1, -1, -1)


class _Blocks(NamedTuple):
    abstraction: Any
    choose_scheme: Any
    effective_sinr: Any


@cache
@torch.inference_mode(False)
def _sionna() -> _Blocks:
    """They take seconds to make."""
    system = import_extra("sionna.sys", "cdl")
    abstraction = system.PHYAbstraction(device="cpu")
    choose = system.InnerLoopLinkAdaptation(abstraction, ERROR_TARGET, device="cpu")
    return _Blocks(abstraction, choose, system.EESM(device="cpu"))
