"""The difference between two methods, paired sample by sample, with its 95% interval."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pagnn_lightning.runs.summary import with_error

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

    def __str__(self) -> str:
        """Such as ``+0.12 ± 0.06``."""
        text = with_error(self.mean, self.half_width) if self.half_width else f"{self.mean:.3g}"
        return f"+{text}" if self.mean > 0 else text


def sampling_stderr(scores: np.ndarray, others: np.ndarray, same_seeds: bool) -> float:
    """The standard error that the finite test set adds to a difference of means over seeds.

    Args:
        scores: One method's, ``[seed, sample]``.
        others: Another's, on the same samples.
        same_seeds: Whether their rows are of the same seeds.
    """
    by_sample = scores.mean(0) - others.mean(0)
    if len(by_sample) < 2:
        return 0.0
    # Each seed's own noise on each sample is in the variance of by_sample. It is also in the
    # spread between the seeds, which ``difference`` adds, so it is taken out here.
    counted_twice = 0.0
    for part in _varying_by_seed(scores, others, same_seeds):
        within_samples = part.var(0, ddof=1).mean() - part.mean(1).var(ddof=1)
        counted_twice += within_samples / len(part)
    variance = max(0, by_sample.var(ddof=1) - counted_twice)
    return math.sqrt(variance / len(by_sample))


def difference(
    means: np.ndarray, others: np.ndarray, same_seeds: bool, sampling: float, samples: int
) -> Difference:
    """From each seed's mean score, and the test set's share of the error.

    Few seeds tell little of their own spread, so the interval is Student's, with the degrees of
    freedom of Welch and Satterthwaite.
    """
    # Each source of error, as its variance and its degrees of freedom.
    sources = [
        (float(part.var(ddof=1)) / len(part), len(part) - 1)
        for part in _varying_by_seed(means, others, same_seeds)
    ]
    sources.append((sampling**2, max(1, samples - 1)))
    mean = float(means.mean() - others.mean())
    total = sum(variance for variance, _ in sources)
    if not total:
        return Difference(mean, 0, 0)
    freedom = total**2 / sum(variance**2 / degrees for variance, degrees in sources)
    stderr = math.sqrt(total)
    return Difference(mean, stderr, stderr * float(stats.t.ppf((1 + LEVEL) / 2, freedom)))


def _varying_by_seed(ours: np.ndarray, theirs: np.ndarray, same_seeds: bool) -> list[np.ndarray]:
    """The independent terms of the difference that have several seeds, each ``[seed, ...]``."""
    terms = [ours - theirs] if same_seeds else [ours, theirs]
    return [term for term in terms if len(term) > 1]
