"""The one iteration behind WMMSE and the robust precoder, for any objective and constraint.

User k receives the covariance Tₖ = Σⱼ Gₖ(Vⱼ) + σ²I, of which Jₖ = Tₖ − Gₖ(Vₖ) disturbs it, so its
rate is log det Tₖ − log det Jₖ. With the objective's priorities α, an update is the fixed point of
the gradient:

    Vₖ ← (Σⱼ αⱼ Gⱼ*(Jⱼ⁻¹ − Tⱼ⁻¹) + Λ)⁻¹ αₖ Gₖ*(Jₖ⁻¹) Vₖ.

For a known channel, G(V) = HᴴVVᴴH and this is WMMSE (Shi et al., 2011). The prices Λ of the ports
add up to what more power would be worth, so they need no bisection. Precoders here are
``[sample, group, antenna, user, stream]``.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.radio.devices import in_full_precision, map_tensors
from pagnn_lightning.radio.measures import normalize_power, power
from pagnn_lightning.radio.objectives import LEAST_RATE, SumRate
from pagnn_lightning.radio.problem import Problem
from pagnn_lightning.solvers.links import Link

PRICE_STEP = 0.7  # A price is multiplied by its load to this power.
LEAST_PRICE = 1e-4  # Of the mean. A port that is below its limit would make the system singular.
PORTS_EFFORT = 3
# Fewer iterations are taken to be cut short on purpose. On a GPU, looking would make the host wait.
MIN_WATCHED, MAX_LAST_GAIN = 20, 0.005
_BEAMS = (2, 3, 4)


class Candidate(NamedTuple):
    """A precoder that keeps to the ports' limits, with each sample's score."""

    score: Tensor
    precoder: Tensor

    def or_better(self, other: "Candidate") -> "Candidate":
        """The better of the two in each sample."""
        wins = other.score > self.score
        precoder = other.precoder.where(wins.view(-1, 1, 1, 1, 1), self.precoder)
        return Candidate(other.score.where(wins, self.score), precoder)


@dataclass(frozen=True)
class Ascent:
    """A problem on one batch.

    Attributes:
        link: The users' channels.
        noise: σ², ``[sample]``.
        problem: What is solved.
        weights: The users' weights, ``[sample, user]``.
        shares: Each group's share of the band, ``[group]``.
    """

    link: Link
    noise: Tensor
    problem: Problem
    weights: Tensor
    shares: Tensor

    @in_full_precision
    def climb(self, start: Tensor, iterations: int, momentum: float = 0.0) -> Tensor:
        """Iterate from a precoder of power 1.

        The default problem ends at its last iterate, and only it takes the momentum. In any other
        a step can lower the score, so it ends at its best one.
        """
        objective, is_default = self.problem.objective, self.problem.is_default
        prices = self._first_prices(start)
        effort = objective.effort if prices is None else max(objective.effort, PORTS_EFFORT)
        priorities = torch.nn.functional.pad(self.weights, (0, 1))
        last_priorities = None
        best = None if is_default else self.candidate(start)
        precoder = latest = previous = start  # The first has the momentum added.
        for iteration in range(effort * iterations):
            total, disturbance, own = self.link.received(precoder, self.noise)
            if type(objective) is not SumRate:
                rates, spent = self._rates(total, disturbance), self._port_powers(precoder).sum(1)
                priorities = objective.priorities(rates, self.weights, spent, last_priorities)
                last_priorities = priorities, rates
            previous = best.precoder if best else latest
            latest, prices = self._update(precoder, total, disturbance, own, priorities, prices)
            precoder = latest
            if best:
                best = best.or_better(self.candidate(latest))
            elif momentum and iteration > 1:  # The first steps are too large for it.
                precoder = normalize_power(latest + momentum * (latest - previous), _BEAMS)
        if iterations >= MIN_WATCHED and start.is_cpu and not start.requires_grad:
            self._warn_if_rising(previous, latest, effort * iterations)
        return best.precoder if best else latest

    def or_from(
        self, precoder: Tensor, start: Tensor, iterations: int, momentum: float, always: bool
    ) -> Tensor:
        """The better in each sample of a precoder and the end of a climb from another start.

        Unless ``always``, only the samples whose start is the better of the two are climbed.
        """
        score = self.score(precoder)
        again = (score < self.candidate(start).score) | always
        if not again.any():
            return precoder
        rest = self.on(again)
        second = rest.candidate(rest.climb(start[again], iterations, momentum))
        better = Candidate(score[again], precoder[again]).or_better(second)
        return precoder.index_put((again,), better.precoder)

    def _warn_if_rising(self, earlier: Tensor, latest: Tensor, iterations: int) -> None:
        before, after = self.candidate(earlier).score, self.candidate(latest).score
        if (after - before).sum() > MAX_LAST_GAIN * before.abs().sum():
            warn_out_of_range(
                f"The precoder has not converged in {iterations} iterations, the last of which "
                f"still gained over {MAX_LAST_GAIN:.1%}; give it more."
            )

    def on(self, samples: Tensor) -> "Ascent":
        """That of some samples alone."""
        link = map_tensors(lambda values: values[samples], self.link)
        return replace(self, link=link, noise=self.noise[samples], weights=self.weights[samples])

    @in_full_precision
    def score(self, precoder: Tensor) -> Tensor:
        """The objective's, ``[sample]``."""
        total, disturbance, _ = self.link.received(precoder, self.noise)
        rates = self._rates(total, disturbance)
        return self.problem.objective.score(rates, self.weights, self._port_powers(precoder).sum(1))

    def _update(
        self,
        precoder: Tensor,
        total: Tensor,
        disturbance: Tensor,
        own: Tensor,
        priorities: Tensor,
        prices: Tensor | None,
    ) -> tuple[Tensor, Tensor | None]:
        """The next precoder, and the ports' next prices ``[sample, antenna]``, whose mean is 1."""
        system, target, slope = self.link.gradient(total, disturbance, own, priorities[:, :-1])
        worth = self.noise[:, None] * slope  # Of the logarithm of the power, [sample, group].
        diagonal = system.diagonal(dim1=-2, dim2=-1)
        if prices is not None:
            return self._within_ports(precoder, system, target, worth, priorities, prices)
        if not self.problem.constraint.at_most:
            diagonal += worth.where(worth > 0, 1)[..., None]  # With no channel, any price does.
            return normalize_power(_solve(system, target), _BEAMS), None
        spent, worth = _powers(precoder), worth.where(worth > 0, self.noise[:, None])
        diagonal += (worth / spent)[..., None]
        wanted = (spent * (worth / self._cost(priorities, spent)) ** PRICE_STEP).clamp(max=1)
        step = normalize_power(_solve(system, target), _BEAMS)
        return step * wanted.sqrt()[..., None, None, None], None

    def _within_ports(
        self,
        precoder: Tensor,
        system: Tensor,
        target: Tensor,
        worth: Tensor,
        priorities: Tensor,
        prices: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The same where each port has a limit. The limits, and so the prices, span the band."""
        worth = (worth @ self.shares)[:, None]
        worth = worth.where(worth > 0, self.noise[:, None])
        spent = (_powers(precoder) @ self.shares)[:, None]
        used = (prices * self._loads(precoder)).mean(1, keepdim=True).clamp(min=1e-30)
        # The objective's own cost of power pays for part of its worth, and the ports for the rest.
        cost = self._cost(priorities, spent)
        paid = cost.minimum(worth)
        limits = (prices * self._load_slopes(prices))[:, None]
        diagonal = system.diagonal(dim1=-2, dim2=-1)
        diagonal += (paid / spent)[..., None] + ((worth - paid) / used)[..., None] * limits
        step = _solve(system, target)

        wanted = (used * (worth / cost) ** PRICE_STEP).clamp(max=1)
        loads = self._loads(step)
        mean = (prices * loads).mean(1, keepdim=True).clamp(min=1e-30)
        prices = prices * (loads / mean).clamp(min=1e-3) ** PRICE_STEP
        prices = (prices / prices.mean(1, keepdim=True)).clamp(min=LEAST_PRICE)
        return step * (wanted / mean).sqrt()[..., None, None, None], prices

    def _cost(self, priorities: Tensor, spent: Tensor) -> Tensor:
        """What the objective loses by the logarithm of the power, if it may use less."""
        if not self.problem.constraint.at_most:
            return torch.zeros_like(spent)
        return math.log(2) * priorities[:, -1:] * spent

    def candidate(self, precoder: Tensor) -> Candidate:
        """The precoder, scaled down until no port is beyond its limit, with its score."""
        loads = self.problem.constraint.loads(self._port_powers(precoder))
        if loads is not None:
            precoder = precoder * loads.amax(1).clamp(min=1).rsqrt()[:, None, None, None, None]
        return Candidate(self.score(precoder), precoder)

    def _first_prices(self, start: Tensor) -> Tensor | None:
        loads = self.problem.constraint.loads(self._port_powers(start))
        return None if loads is None else torch.ones_like(loads)

    def _load_slopes(self, like: Tensor) -> Tensor:
        """The ports' loads at a power of 1 that they share evenly."""
        slopes = self.problem.constraint.loads(torch.ones_like(like) / like.shape[1])
        assert slopes is not None
        return slopes

    def _loads(self, precoder: Tensor) -> Tensor:
        loads = self.problem.constraint.loads(self._port_powers(precoder))
        assert loads is not None
        return loads

    def _port_powers(self, precoder: Tensor) -> Tensor:
        return self.shares @ power(precoder).sum((3, 4))

    def _rates(self, total: Tensor, disturbance: Tensor) -> Tensor:
        return (self.shares @ self.link.rates(total, disturbance)).clamp(min=LEAST_RATE)


def _powers(precoder: Tensor) -> Tensor:
    return power(precoder).sum(_BEAMS).clamp(min=1e-30)


def _solve(system: Tensor, target: Tensor) -> Tensor:
    return torch.linalg.solve_ex(system, target.flatten(3))[0].view(target.shape)
