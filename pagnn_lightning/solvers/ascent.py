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
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.radio.devices import in_full_precision, map_tensors, tensors_in
from pagnn_lightning.radio.measures import power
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
# On a CPU, the default problem without momentum is checked after each so many updates. A sample
# stops if at their pace all the updates left would raise its sum rate by less than the first share,
# and they have raised no user's rate by the second. If that were ten times as large, some would
# stop on a plateau, and the rate on an outdated channel would fall by 0.03%.
CHECK_EVERY, LEAST_GAIN_LEFT, LEAST_USER_GAIN = 10, 1e-4, 1e-3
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
        allowed: Boolean ``[sample, antenna, user]``, if a user's beam may use only some antennas.
    """

    link: Link
    noise: Tensor
    problem: Problem
    weights: Tensor
    shares: Tensor
    allowed: Tensor | None = None

    @in_full_precision
    def climb(self, start: Tensor, iterations: int, momentum: float = 0.0) -> Tensor:
        """Iterate from a precoder of power 1.

        The default problem ends at its last iterate, and only it takes the momentum. In any other
        a step can lower the score, so it ends at its best one.
        """
        if self.allowed is not None:
            start = _normalized(start * self.allowed[:, None, :, :, None])
        if not self.problem.is_default:
            return self._climb_to_best(start, iterations)
        inputs = [start, self.noise, self.weights, *tensors_in(self.link)]
        has_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
        # Inference mode spares each small operation some bookkeeping.
        with nullcontext() if has_gradient else torch.inference_mode():
            if momentum or has_gradient or not start.is_cpu:
                previous, latest = self._sum_rate_updates(start, iterations, momentum)
                self._warn_if_rising(previous, latest, iterations)
            else:
                latest = self._until_converged(start, iterations)
        return latest.clone()  # Outside that mode, so that the caller gets an ordinary tensor.

    def _sum_rate_updates(
        self, start: Tensor, iterations: int, momentum: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The last two iterates of the default problem."""
        latest = previous = start
        precoder = start  # Where the next update starts: the latest iterate plus any momentum.
        for iteration in range(iterations):
            received = self.link.received(precoder, self.noise)
            gradient = self.link.gradient(*received, self.weights)
            previous, latest = latest, self._at_unit_power(*gradient)
            precoder = latest
            if momentum and iteration > 1:  # The first steps are too large for it.
                precoder = _normalized(previous.lerp(latest, 1 + momentum))
        return previous, latest

    def _until_converged(self, start: Tensor, iterations: int) -> Tensor:
        """The default problem's last iterate, where each sample stops by itself."""
        result, samples = start.clone(), torch.arange(len(start))
        running, latest, rates = self, start, None
        for done in range(0, iterations, CHECK_EVERY):
            previous, latest = running._sum_rate_updates(
                latest, min(CHECK_EVERY, iterations - done)
            )
            if done + CHECK_EVERY >= iterations:
                running._warn_if_rising(previous, latest, iterations)
                break
            earlier, rates = rates, running._user_rates(latest) * running.weights
            if earlier is None:
                continue
            checks_left = (iterations - done) / CHECK_EVERY - 1
            is_rising = rates.sum(1) > (1 + LEAST_GAIN_LEFT / checks_left) * earlier.sum(1)
            is_rising |= (rates > (1 + LEAST_USER_GAIN) * earlier).any(1)
            if not is_rising.any():
                break
            if not is_rising.all():
                result[samples] = latest
                running = running.subset(is_rising)
                samples, latest, rates = samples[is_rising], latest[is_rising], rates[is_rising]
        return result.index_copy_(0, samples, latest)

    def _climb_to_best(self, start: Tensor, iterations: int) -> Tensor:
        """The best iterate of any other problem."""
        objective, prices = self.problem.objective, self._first_prices(start)
        effort = objective.effort if prices is None else max(objective.effort, PORTS_EFFORT)
        priorities = torch.nn.functional.pad(self.weights, (0, 1))
        last_priorities = None
        best = self.candidate(start)
        latest = previous = start  # The last iterate, and the best before it.
        for iteration in range(effort * iterations):
            total, disturbance, own = self.link.received(latest, self.noise)
            if type(objective) is not SumRate:
                rates, used_power = (
                    self._rates(total, disturbance),
                    self._port_powers(latest).sum(1),
                )
                priorities = objective.priorities(rates, self.weights, used_power, last_priorities)
                last_priorities = priorities, rates
            previous = best.precoder
            latest, loads = self._update(latest, total, disturbance, own, priorities, prices)
            if prices is not None and loads is not None:
                step = PRICE_STEP / (1 + objective.price_decay * iteration)
                prices = _next_prices(prices, loads, step)
            best = best.better_of(self.candidate(latest))
        self._warn_if_rising(previous, latest, iterations, effort)
        return best.precoder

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

    def _warn_if_rising(
        self, earlier: Tensor, latest: Tensor, iterations: int, effort: int = 1
    ) -> None:
        if iterations < MIN_WATCHED or not latest.is_cpu or latest.requires_grad:
            return
        before, after = self.candidate(earlier).score, self.candidate(latest).score
        if (after - before).sum() > MAX_LAST_GAIN * before.abs().sum():
            warn_out_of_range(
                f"The precoder has not converged in {effort * iterations} iterations, the last of "
                f"which still gained over {MAX_LAST_GAIN:.1%}; raise its iterations, which "
                "for a policy is --model.policy.iterations."
            )

    def subset(self, samples: Tensor) -> "Ascent":
        """The same problem for the samples that a boolean ``[sample]`` selects."""
        link = map_tensors(lambda values: values[samples], self.link)
        allowed = None if self.allowed is None else self.allowed[samples]
        noise, weights = self.noise[samples], self.weights[samples]
        return replace(self, link=link, noise=noise, weights=weights, allowed=allowed)

    @in_full_precision
    def score(self, precoder: Tensor) -> Tensor:
        """The objective's, ``[sample]``."""
        rates = self._user_rates(precoder)
        return self.problem.objective.score(rates, self.weights, self._port_powers(precoder).sum(1))

    def _at_unit_power(self, system: Tensor, target: Tensor, gap_trace: Tensor) -> Tensor:
        """The next precoder where each group has a power of 1, from the link's gradient."""
        power_slope = gap_trace * self.noise.unsqueeze(1)
        price = power_slope.masked_fill(power_slope <= 0, 1)  # With no channel, any price does.
        system.diagonal(0, 2, 3).add_(price.unsqueeze(2))
        return _normalized(self._solve(system, target))

    def _update(
        self,
        precoder: Tensor,
        total: Tensor,
        disturbance: Tensor,
        own: Tensor,
        priorities: Tensor,
        prices: Tensor | None,
    ) -> tuple[Tensor, Tensor | None]:
        """The next precoder, and any ports' loads ``[sample, antenna]`` over their priced mean."""
        system, target, gap_trace = self.link.gradient(total, disturbance, own, priorities[:, :-1])
        power_slope = self.noise[:, None] * gap_trace  # [sample, group]
        diagonal = system.diagonal(dim1=-2, dim2=-1)
        if prices is not None:
            return self._within_ports(precoder, system, target, power_slope, priorities, prices)
        if not self.problem.constraint.at_most:
            return self._at_unit_power(system, target, gap_trace), None
        used_power = _powers(precoder)
        power_slope = power_slope.where(power_slope > 0, self.noise[:, None])
        diagonal += (power_slope / used_power)[..., None]
        # The power rises while it gains more than it costs, up to the budget of 1.
        next_power = (
            used_power * (power_slope / self._cost(priorities, used_power)) ** PRICE_STEP
        ).clamp(max=1)
        step = _normalized(self._solve(system, target))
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
        step = self._solve(system, target)

        next_priced_load = (priced_load * (power_slope / cost) ** PRICE_STEP).clamp(max=1)
        loads = self._loads(step)
        step_priced_load = (prices * loads).mean(1, keepdim=True).clamp(min=1e-30)
        scale = (next_priced_load / step_priced_load).sqrt()[..., None, None, None]
        return step * scale, loads / step_priced_load

    def _solve(self, system: Tensor, target: Tensor) -> Tensor:
        """The update's linear system, for all users at once or for each on its own antennas."""
        if self.allowed is None:
            return torch.linalg.solve_ex(system, target.flatten(3))[0].view(target.shape)
        own = self.allowed.mT[:, None, :, :, None]  # [sample, 1, user, antenna, 1]
        identity = torch.eye(system.shape[-1], dtype=system.dtype, device=system.device)
        systems = system[:, :, None].where(own & own.mT, identity)
        return torch.linalg.solve_ex(systems, own * target.transpose(2, 3))[0].transpose(2, 3)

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

    def _user_rates(self, precoder: Tensor) -> Tensor:
        total, disturbance, _ = self.link.received(precoder, self.noise)
        return self._rates(total, disturbance)

    def _rates(self, total: Tensor, disturbance: Tensor) -> Tensor:
        return (self.shares @ self.link.rates(total, disturbance)).clamp(min=LEAST_RATE)


def _next_prices(prices: Tensor, loads: Tensor, step: float) -> Tensor:
    """Prices ``[sample, antenna]`` with a mean of 1, which rise where a port's load is high."""
    prices = prices * loads.clamp(min=1e-3) ** step
    return (prices / prices.mean(1, keepdim=True)).clamp(min=LEAST_PRICE)


def _powers(precoder: Tensor) -> Tensor:
    return power(precoder).sum(_BEAMS).clamp(min=1e-30)


def _normalized(precoder: Tensor) -> Tensor:
    """With a power of 1 in each group, in few operations. Zeros stay zero."""
    parts = torch.view_as_real(precoder)
    norms = torch.linalg.vector_norm(parts, dim=(*_BEAMS, 5), keepdim=True)
    return torch.view_as_complex(parts / norms.clamp(min=1e-30))
