"""What a precoder is to maximise, as a function of the users' rates and the transmit power."""

import math
import re
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.configurable import Configurable

LEAST_RATE = 1e-9  # In bit/s/Hz. It keeps the logarithm of a starved user's rate finite.


class Objective(Configurable):
    """The base of what a precoder maximises: a function of the users' rates and of the power.

    A subclass defines :meth:`score`. Training and the solvers differentiate it with autograd.

    Attributes:
        metric: The score's name in runs and studies. By default it is the class's, in snake case.
        label: The score's name in tables and figures.
        unit: The score's unit.
        effort: A solver takes this many times the iterations that it would for the sum rate.
        price_decay: How fast a solver's steps shrink under limits on single antennas. It divides
            the step of their Lagrange multipliers by 1 + this × the iteration's number.

    Example:
        >>> class HarmonicMeanRate(Objective):
        ...     def score(self, rates, weights, power):
        ...         return weights.sum(-1) / (weights / rates).sum(-1)
        >>> HarmonicMeanRate().score(torch.tensor([[1.0, 3.0]]), torch.ones(1, 2), torch.ones(1))
        tensor([1.5000])
        >>> HarmonicMeanRate.metric
        'harmonic_mean_rate'
    """

    metric: ClassVar[str]
    label: ClassVar[str]
    unit: ClassVar[str] = ""
    effort: ClassVar[int] = 3
    price_decay: ClassVar[float] = 0.0

    def __init_subclass__(cls) -> None:
        if "score" in vars(cls):
            words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", " ", cls.__name__).lower()
            cls.metric = vars(cls).get("metric", words.replace(" ", "_"))
            cls.label = vars(cls).get("label", words.capitalize())

    def score(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        """The objective's value for each sample. Higher is better.

        Validations and tests report its mean. Unless :meth:`utility` is overridden, training and
        the solvers maximise it too, so it must be made of differentiable torch operations.

        Args:
            rates: Each user's rate in bit/s/Hz as a mean over the band, real ``[sample, user]``.
                All are above zero.
            weights: The users' weights, real ``[sample, user]``. They are 1 unless others are given
                as ``user_weights``, and 0 for a user who has no channel.
            power: The transmit power, real ``[sample]``, where 1 is the whole budget.

        Returns:
            Real ``[sample]``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define score.")

    def utility(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        """What training and the solvers maximise. By default it is :meth:`score`.

        Override it if another form, such as the score's logarithm, has better gradients. Its
        arguments and the shape of its result are those of :meth:`score`.
        """
        return self.score(rates, weights, power)

    def priorities(
        self, rates: Tensor, weights: Tensor, power: Tensor, last: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """∂U/∂Rₖ for each user, and then −∂U/∂P for the power: ``[sample, user + 1]``.

        U is the utility. A solver maximises the weighted sum rate with these as its weights.
        ``last`` holds the previous iteration's priorities and rates, or None in the first. The
        slopes are damped by a geometric mean with those priorities.

        :meta private:
        """
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.cat([rates, -power[:, None]], 1).detach().clone().requires_grad_()
            utility = self.utility(point[:, :-1], weights.clone(), -point[:, -1])
            (slopes,) = torch.autograd.grad(utility.sum(), point)
        slopes = _shares(slopes.clamp(min=0))
        if last is None:
            return slopes
        last_priorities, _ = last
        # Without a floor, a priority that has once been 0 would stay 0.
        return (slopes * last_priorities.maximum(slopes / 100)).sqrt()


class SumRate(Objective):
    """The paper's objective: the sum Σₖ wₖRₖ of the users' rates Rₖ with the weights wₖ."""

    unit = "bit/s/Hz"
    effort = 1

    def score(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        return (weights * rates).sum(-1)


class ProportionalFairness(Objective):
    """Proportional fairness, which maximises Σₖ wₖ log Rₖ for the rates Rₖ and the weights wₖ.

    The reported score is the weighted geometric mean of the rates, which has the same maximiser.
    """

    metric, label, unit = "geometric_mean_rate", "Geometric mean rate", "bit/s/Hz"

    def score(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        total = weights.sum(-1)
        mean_log_rate = self.utility(rates, weights, power) / total.where(total > 0, 1)
        return mean_log_rate.exp().where(total > 0, 0)

    def utility(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        return (weights * rates.log()).sum(-1)


class MaxMinRate(Objective):
    """Max-min fairness: the lowest weighted rate minₖ wₖRₖ of the users whose weight is not zero.

    Training maximises a smooth minimum, so that every user has a gradient.
    """

    metric, label, unit = "min_rate", "Lowest rate", "bit/s/Hz"
    effort = 5
    revision = 1
    price_decay = 0.005  # At a constant step, a price and a priority can chase each other for ever.
    SHARPNESS = 8  # Of the smooth minimum that training ascends, so that every user has a gradient.
    STEP = 0.15  # Of the dual ascent.
    DAMPING = 0.65  # Without it, the rates would swing about their common value.

    def score(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        return (weights * rates).where(weights > 0, torch.inf).amin(-1).nan_to_num(posinf=0)

    def utility(self, rates: Tensor, weights: Tensor, power: Tensor) -> Tensor:
        logs = (weights * rates).where(weights > 0, 1 / LEAST_RATE).log()
        return -(-self.SHARPNESS * logs).logsumexp(-1) / self.SHARPNESS

    def priorities(
        self, rates: Tensor, weights: Tensor, power: Tensor, last: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """The dual ascent: whoever is behind gains priority, until all have the same.

        :meta private:
        """
        is_served = weights > 0
        if last is None:
            return _shares(pad(is_served.to(rates), (0, 1)))  # The power costs nothing.
        last_priorities, last_rates = last
        logs = (weights * rates).where(is_served, 1).log()
        mean_log = logs.sum(1, keepdim=True) / is_served.sum(1, keepdim=True).clamp(min=1)
        steps = self.STEP * (mean_log - logs) + self.DAMPING * (last_rates / rates).log()
        # In the logarithm of the SINR, a step has about the same effect at any rate.
        nats = math.log(2) * rates
        rate_slope = -(-nats).expm1()  # dR/d(ln SINR) = 1 − exp(−R), for the rate R in nats.
        steps = steps * nats / rate_slope
        return _shares(last_priorities * pad(steps.clamp(-1, 1).exp(), (0, 1)))


def _shares(priorities: Tensor) -> Tensor:
    """Scaled so that the users' add up to 1."""
    total = priorities[:, :-1].sum(1, keepdim=True)
    return priorities / total.where(total > 0, 1)
