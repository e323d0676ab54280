"""The one iteration behind WMMSE and the robust precoder, for any objective and constraint.

User k receives the covariance Tₖ = Σⱼ Gₖ(Vⱼ) + σ²I, of which Jₖ = Tₖ − Gₖ(Vₖ) disturbs it, so its
rate is log det Tₖ − log det Jₖ. With the objective's priorities α, an update is the fixed point of
the gradient:

    Vₖ ← (Σⱼ αⱼ Gⱼ*(Jⱼ⁻¹ − Tⱼ⁻¹) + Λ)⁻¹ αₖ Gₖ*(Jₖ⁻¹) Vₖ.

G* is the adjoint of G. For a known channel, G(V) = HᴴVVᴴH and this is WMMSE (Shi et al., 2011).

The diagonal Λ holds the Lagrange multipliers of the power limits. They need no bisection, because
tr(VᴴΛV) must equal the slope of the weighted sum rate in the logarithm of the power P:

    power slope = d(Σₖ αₖRₖ)/d(ln P) = σ² Σₖ αₖ tr(Jₖ⁻¹ − Tₖ⁻¹), in nats.

If each port has a limit, its "price" is its multiplier relative to the other ports', and its "load"
is its power over its limit. Precoders here are ``[sample, group, antenna, user, stream]``.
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
PORTS_EFFORT = 3  # With limits on the ports, the iterations are multiplied by at least this.
# A run of at least this many iterations is checked for convergence. Shorter ones are taken to be
# cut short on purpose. Nothing is checked on a GPU, where that would make the host wait.
MIN_WATCHED = 20
MAX_LAST_GAIN = 0.005  # It warns if the last iteration raised the score by more than this share.
_BEAMS = (2, 3, 4)


class Candidate(NamedTuple):
    """A precoder that keeps to the ports' limits, with each sample's score."""

    score: Tensor
    precoder: Tensor

    def better_of(self, other: "Candidate") -> "Candidate":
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
        latest = previous = start  # The last two iterates.
        precoder = start  # Where the next update starts: the latest iterate plus any momentum.
        for iteration in range(effort * iterations):
            total, disturbance, own = self.link.received(precoder, self.noise)
            if type(objective) is not SumRate:
                rates, used_power = (
                    self._rates(total, disturbance),
                    self._port_powers(precoder).sum(1),
                )
                priorities = objective.priorities(rates, self.weights, used_power, last_priorities)
                last_priorities = priorities, rates
            previous = latest if best is None else best.precoder
            latest, prices = self._update(precoder, total, disturbance, own, priorities, prices)
            precoder = latest
            if best is not None:
                best = best.better_of(self.candidate(latest))
            elif momentum and iteration > 1:  # The first steps are too large for it.
                precoder = normalize_power(latest + momentum * (latest - previous), _BEAMS)
        if iterations >= MIN_WATCHED and start.is_cpu and not start.requires_grad:
            self._warn_if_rising(previous, latest, effort * iterations)
        return latest if best is None else best.precoder

    def restart_from(
        self, precoder: Tensor, start: Tensor, iterations: int, momentum: float, always: bool
    ) -> Tensor:
        """Iterate again from ``start``, and keep the better of that and ``precoder`` per sample.

        Unless ``always``, it does so only for samples where ``start`` already beats ``precoder``.
        """
        score = self.score(precoder)
        again = (score < self.candidate(start).score) | always
        if not again.any():
            return precoder
        rest = self.subset(again)
        second = rest.candidate(rest.climb(start[again], iterations, momentum))
        better = Candidate(score[again], precoder[again]).better_of(second)
        return precoder.index_put((again,), better.precoder)

    def _warn_if_rising(self, earlier: Tensor, latest: Tensor, iterations: int) -> None:
        before, after = self.candidate(earlier).score, self.candidate(latest).score
        if (after - before).sum() > MAX_LAST_GAIN * before.abs().sum():
            warn_out_of_range(
                f"The precoder has not converged in {iterations} iterations, the last of which "
                f"still gained over {MAX_LAST_GAIN:.1%}; give it more."
            )

    def subset(self, samples: Tensor) -> "Ascent":
        """The same problem for the samples that a boolean ``[sample]`` selects."""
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
        system, target, gap_trace = self.link.gradient(total, disturbance, own, priorities[:, :-1])
        power_slope = self.noise[:, None] * gap_trace  # [sample, group]
        diagonal = system.diagonal(dim1=-2, dim2=-1)
        if prices is not None:
            return self._within_ports(precoder, system, target, power_slope, priorities, prices)
        if not self.problem.constraint.at_most:
            diagonal += power_slope.where(power_slope > 0, 1)[
                ..., None
            ]  # With no channel, any price does.
            return normalize_power(_solve(system, target), _BEAMS), None
        used_power, power_slope = (
            _powers(precoder),
            power_slope.where(power_slope > 0, self.noise[:, None]),
        )
        diagonal += (power_slope / used_power)[..., None]
        # The power rises while it gains more than it costs, up to the budget of 1.
        next_power = (
            used_power * (power_slope / self._cost(priorities, used_power)) ** PRICE_STEP
        ).clamp(max=1)
        step = normalize_power(_solve(system, target), _BEAMS)
        return step * next_power.sqrt()[..., None, None, None], None

    def _within_ports(
        self,
        precoder: Tensor,
        system: Tensor,
        target: Tensor,
        power_slope: Tensor,
        priorities: Tensor,
        prices: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """:meth:`_update` where each port has a limit. Limits and prices span the whole band."""
        power_slope = (power_slope @ self.shares)[:, None]
        power_slope = power_slope.where(power_slope > 0, self.noise[:, None])
        used_power = (_powers(precoder) @ self.shares)[:, None]
        priced_load = (prices * self._loads(precoder)).mean(1, keepdim=True).clamp(min=1e-30)
        # The objective's cost of power balances part of the power slope, and the prices the rest.
        cost = self._cost(priorities, used_power)
        cost_part = cost.minimum(power_slope)
        port_weights = (prices * self._load_slopes(prices))[:, None]
        diagonal = system.diagonal(dim1=-2, dim2=-1)
        diagonal += (cost_part / used_power)[..., None] + ((power_slope - cost_part) / priced_load)[
            ..., None
        ] * port_weights
        step = _solve(system, target)

        next_priced_load = (priced_load * (power_slope / cost) ** PRICE_STEP).clamp(max=1)
        loads = self._loads(step)
        step_priced_load = (prices * loads).mean(1, keepdim=True).clamp(min=1e-30)
        prices = prices * (loads / step_priced_load).clamp(min=1e-3) ** PRICE_STEP
        prices = (prices / prices.mean(1, keepdim=True)).clamp(min=LEAST_PRICE)
        return step * (next_priced_load / step_priced_load).sqrt()[..., None, None, None], prices

    def _cost(self, priorities: Tensor, used_power: Tensor) -> Tensor:
        """−dU/d(ln P) at fixed rates, in the power slope's units. It is 0 if P is fixed."""
        if not self.problem.constraint.at_most:
            return torch.zeros_like(used_power)
        return math.log(2) * priorities[:, -1:] * used_power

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
