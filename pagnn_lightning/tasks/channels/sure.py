"""Stein's unbiased risk estimate (SURE): the squared error, from recorded SRS alone.

For SRS y = h + n and an estimate f, E|f − h|² = E|f − y|² + 2·Re E[f*·n] − σ². Against a later
sounding the middle term is zero. Against the input itself, Stein's lemma lets a probe z of the
same power stand in for the unknown n: Re E[f*·n] = Re E[(f(y + αz) − f(y − αz))*·z] / 2α.
That is exact for the input y ± αz, whose noise power is (1 + α²)·σ².
"""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from pagnn_lightning.policies.observation import Observation, Recorded
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power

# α, the size of the probe.
TRAINING_ALPHA = 0.5  # On validation data 0.3 to 0.6 do alike, and 0.1 overfits the noise.
SCORING_ALPHA = 0.03


def probed(observation: Observation, recorded: Recorded, alpha: float) -> list[Observation]:
    """The inputs whose estimates :func:`unbiased_error` takes. They are y ± αz, or just y."""
    if recorded.probe is None:
        return [observation]
    noisier = replace(observation, noise_power=(1 + alpha**2) * observation.noise_power)
    return [replace(noisier, srs=observation.srs + a * recorded.probe) for a in (alpha, -alpha)]


def unbiased_error(
    estimates: Sequence[Tensor], recorded: Recorded, noise_power: float, alpha: float
) -> Tensor:
    """Each entry's squared error, give or take noise of zero mean. It is 0 for a silent user."""
    srs = recorded.channel
    error = sum(power(estimate - srs) for estimate in estimates) / len(estimates) - noise_power
    if recorded.probe is not None:
        up, down = estimates
        error = error + ((up - down).conj() * recorded.probe).real / alpha
    is_sounded = (srs != 0).any(Axis.ANTENNA, keepdim=True)
    return is_sounded * error
