"""The difference between two methods, paired sample by sample, with its 95% interval."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

LEVEL = 0.95


@dataclass(frozen=True)
class Difference:
    """A method's mean over its seeds, less another's.

    Attributes:
        mean: The difference.
        stderr: Its standard error, from the test samples and from the seeds.
        half_width: That of its interval.
    """

    mean: float
    stderr: float
    half_width: float


def sampling_stderr(scores: np.ndarray, others: np.ndarray, same_seeds: bool) -> float:
    """What the draw of the test set leaves uncertain in a difference of means over seeds.

    Args:
        scores: One method's, ``[seed, sample]``.
        others: Another's, on the same samples.
        same_seeds: Whether their rows are of the same seeds.
    """
    by_sample = scores.mean(0) - others.mean(0)
    if len(by_sample) < 2:
        return 0.0
    # How seeds differ from sample to sample is part of their spread, and must not count twice.
    parts = _several([scores - others] if same_seeds else [scores, others])
    twice = sum((p.var(0, ddof=1).mean() - p.mean(1).var(ddof=1)) / len(p) for p in parts)
    return math.sqrt(max(0, by_sample.var(ddof=1) - twice) / len(by_sample))


def difference(
    means: np.ndarray, others: np.ndarray, same_seeds: bool, sampling: float, samples: int
) -> Difference:
    """From each seed's mean score, and the test set's share of the error.

    Few seeds tell little of their own spread, so the interval is Student's, with the degrees of
    freedom of Welch and Satterthwaite.
    """
    parts = _several([means - others] if same_seeds else [means, others])
    variances = [(float(part.var(ddof=1)) / len(part), len(part) - 1) for part in parts]
    variances.append((sampling**2, max(1, samples - 1)))
    mean, variance = float(means.mean() - others.mean()), sum(part for part, _ in variances)
    if not variance:
        return Difference(mean, 0, 0)
    freedom = variance**2 / sum(part**2 / count for part, count in variances)
    stderr = math.sqrt(variance)
    return Difference(mean, stderr, stderr * float(stats.t.ppf((1 + LEVEL) / 2, freedom)))


def _several(parts: list[np.ndarray]) -> list[np.ndarray]:
    return [part for part in parts if len(part) > 1]
