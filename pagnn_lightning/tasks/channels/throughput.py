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
USED_SHARE = 0.1  # A stream carries data if it has this share of its user's strongest one's power.
LEAST_POWER = 0.01  # In that test, the strongest one counts as having at least this power.


def expected_sinr(reported: Tensor, earlier: Tensor, precoder: Tensor) -> Tensor:
    """The reported SINR ``[sample, subcarrier, user]``, scaled down if the user has lost power.

    A precoder may drop a user from one frame to the next, and no back-off would cover that. Both
    precoders are ``[sample, subcarrier, antenna, user]``.
    """
    before, now = (power(beams).sum(-2) for beams in (earlier, precoder))
    return reported * (now / before).where(now < before, 1)


def allocations(
    reported: Tensor, actual: Tensor, earlier: Tensor, precoder: Tensor, streams: int
) -> tuple[Tensor, Tensor]:
    """The expected and the actual SINR of users who have several streams.

    A user's one block lies on the streams and subcarriers on which the base station has put power.
    The expected SINR is the reported one, scaled down if their mean power has fallen since.

    Args:
        reported: The SINR in the frame before, ``[sample, subcarrier, user × stream]``.
        actual: The SINR now, in the same shape.
        earlier: The precoder in the frame before, ``[sample, subcarrier, antenna, user × stream]``.
        precoder: The precoder now, in the same shape.
        streams: How many streams each user has.

    Returns:
        Both as ``[sample, subcarrier × stream, user]``, with 0 where no data is sent.
    """
    reported, power_before = _on_used_streams(reported, earlier, streams)
    actual, power_now = _on_used_streams(actual, precoder, streams)
    power_kept = (power_now / power_before).where(power_now < power_before, 1)
    return reported * power_kept, actual


def _on_used_streams(sinr: Tensor, precoder: Tensor, streams: int) -> tuple[Tensor, Tensor]:
    """The SINR with 0 on unused streams, and the used ones' mean power ``[sample, 1, user]``."""

    def by_user(values: Tensor) -> Tensor:
        """``[sample, subcarrier, user × stream]`` to ``[sample, subcarrier × stream, user]``."""
        return values.unflatten(2, (-1, streams)).mT.flatten(1, 2)

    powers = by_user(power(precoder).sum(2))
    is_used = powers > USED_SHARE * powers.amax(1, keepdim=True).clamp(min=LEAST_POWER)
    used_count = is_used.sum(1, keepdim=True).clamp(min=1)
    mean_power = (powers * is_used).sum(1, keepdim=True) / used_count
    return by_user(sinr).clamp(min=1e-6) * is_used, mean_power


@own_random_numbers()  # Sionna also draws whether each block is lost, which is not used.
def deliveries(expected: Tensor, actual: Tensor, streams: int | None = None) -> tuple[Tensor, ...]:
    """The outcome at each back-off, from the SINRs ``[sample, subcarrier, user]``.

    The base station chooses each block's scheme for the ``expected`` SINR, and the block meets the
    ``actual`` one.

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
    slot = _as_slot(expected)
    # The third of the abstraction's results is each user's effective SINR over the slot.
    effective = abstraction(choose(sinr=slot, **SCHEMES), sinr=slot, **SCHEMES)[2]
    assumed = effective * 10 ** (-BACK_OFFS_DB[:, None, None] / 10)  # [back-off, sample, user]
    elements = _elements(_as_slot(actual)).expand(assumed.shape)
    schemes = choose(sinr_eff=assumed, num_allocated_re=elements, **SCHEMES)
    for _ in range(FIRST_CURVE):  # Sionna chooses no scheme below its first curve, so step down.
        schemes = schemes - (_block_errors(schemes, assumed, elements) > ERROR_TARGET).int()
    is_sent = _block_errors(schemes, assumed, elements) <= ERROR_TARGET
    bits, errors = transmit(schemes, actual)
    bits, errors = bits * is_sent, errors * is_sent
    # A user's streams lie along the slot's subcarriers, but share their resource elements.
    slot_elements = SYMBOLS * _as_slot(actual).shape[2] / (streams or 1)
    parts = bits * (1 - errors) / slot_elements, errors, is_sent
    return torch.cat([part.sum(-1) for part in parts]).to(actual.device).unbind()


def transmit(schemes: Tensor, sinr: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's size in bits and its chance of being lost, both in the shape of ``schemes``.

    Args:
        schemes: The numbers of the modulation and coding schemes, ``[choice, sample, user]``.
        sinr: ``[sample, subcarrier, user]``.
    """
    slot, nr = _as_slot(sinr), import_extra("sionna.phy.nr.utils", "cdl")
    # The effective SINR depends on the scheme, so it is computed once for each distinct one.
    used, places = schemes.unique(return_inverse=True)
    used_schemes = used[:, None, None].expand(-1, *schemes.shape[1:])
    symbol = slot[:, :1].expand(len(used), -1, -1, -1, -1, -1)
    by_scheme = _sionna().effective_sinr(symbol, mcs_index=used_schemes, **SCHEMES)
    effective = by_scheme.gather(0, places)
    elements = _elements(slot).to(schemes).expand_as(schemes)
    table = SCHEMES["mcs_table_index"]
    order, rate = nr.decode_mcs_index(schemes, table, is_pusch=False, device="cpu")
    bits = nr.calculate_tb_size(
        order, rate, num_coded_bits=order * elements, return_cw_length=False, device="cpu"
    )
    return bits[0].float(), _block_errors(schemes, effective, elements)


def _block_errors(schemes: Tensor, effective_sinr: Tensor, elements: Tensor) -> Tensor:
    """The chance that a block of so many resource elements is lost."""
    repetitions = REPETITIONS[schemes.clamp(max=FIRST_CURVE)]
    combined = effective_sinr * repetitions
    errors = _sionna().abstraction(
        schemes.clamp(min=FIRST_CURVE),
        sinr_eff=combined,
        num_allocated_re=(elements / repetitions).int(),
        **SCHEMES,
    )[3]  # The fourth of its results is the transport block's error rate.
    return errors.clamp(0, 1).where(combined >= LOWEST_SINR, 1)


class _AtTheTarget(SampleMoments):
    """A metric of :func:`deliveries` at the least back-off that meets the error target."""

    def __init__(self) -> None:
        super().__init__(quantities=3 * len(BACK_OFFS_DB))

    def linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        _, failed, sent = mean.view(3, -1)
        meets = (failed <= ERROR_TARGET * sent).nonzero().flatten().tolist()
        back_off = meets[0] if meets else len(BACK_OFFS_DB) - 1
        settled = slice(back_off, None, len(BACK_OFFS_DB))  # Its bits, failed and sent blocks.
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


class _SionnaParts(NamedTuple):
    abstraction: Any
    choose_scheme: Any
    effective_sinr: Any


@cache
@torch.inference_mode(False)
def _sionna() -> _SionnaParts:
    """Sionna's objects for link adaptation. They are cached, since they take seconds to make."""
    system = import_extra("sionna.sys", "cdl")
    abstraction = system.PHYAbstraction(device="cpu")
    choose = system.InnerLoopLinkAdaptation(abstraction, ERROR_TARGET, device="cpu")
    return _SionnaParts(abstraction, choose, system.EESM(device="cpu"))
