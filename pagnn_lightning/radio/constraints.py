"""What a transmitter allows. Precoders here are ``[sample, antenna, user, subcarrier]``."""

from torch import Tensor

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.errors import MAX_ANTENNAS, InputError, check_count
from pagnn_lightning.radio.measures import normalize_power, power

_BEAMS = (1, 2)
POWER_TOLERANCE = 0.01  # For rounding, in any precision.


class Constraint(Configurable):
    """The base of the limits on a precoder, such as on its power. A subclass defines ``project``.

    Its methods take and return complex precoders ``[sample, antenna, user, subcarrier]``, with one
    subcarrier on a narrowband link. The power on a subcarrier is the sum of the squared magnitudes
    over the antennas and the users. Its mean over the subcarriers must not exceed 1, which is the
    transmit power that the downlink SNR is stated for. User k receives hₖᴴv, whatever the
    ``convention`` of a call. A constraint is told nothing of the array, so give it any geometry
    that it needs as arguments.

    WMMSE and the robust solver optimise under a total power of 1, and then apply :meth:`project` to
    their result. If :meth:`loads` is defined too, they optimise under the antennas' own limits.

    Attributes:
        at_most: Whether a solver may use less than the whole power.

    Example:
        Phase shifters alone, which give every entry the same magnitude:

        >>> class ConstantModulus(Constraint):
        ...     def project(self, precoder):
        ...         return precoder.sgn() / (precoder.shape[1] * precoder.shape[2]) ** 0.5
    """

    at_most = False

    def project(self, precoder: Tensor) -> Tensor:
        """Make a precoder meet the constraint.

        It is applied to the result of every precoder, except that of a network, whose raw output
        goes through :meth:`saturate`.

        Args:
            precoder: Complex ``[sample, antenna, user, subcarrier]``, at any scale.

        Returns:
            An allowed precoder of the same shape. One that is allowed, and already uses all the
            power that it may, must be returned unchanged.
        """
        raise NotImplementedError(f"{type(self).__name__} must define project.")

    def saturate(self, output: Tensor) -> Tensor:
        """Turn a network's raw output into an allowed precoder. By default it is ``project``.

        It is the last step of a network, in training and afterwards, so it must be differentiable.
        Override it if :meth:`project` would leave the network without a useful gradient.

        Args:
            output: Complex ``[sample, antenna, user, subcarrier]``, at any scale.

        Returns:
            An allowed precoder of the same shape.
        """
        return self.project(output)

    def loads(self, powers: Tensor) -> Tensor | None:
        """Each antenna's power divided by its limit. Define it if the antennas have own limits.

        The solvers call it as they iterate, and steer each load to at most 1. Antennas that share
        one limit all get their summed power divided by it.

        Args:
            powers: Each antenna's transmit power as a mean over the band, real
                ``[sample, antenna]``.

        Returns:
            Real ``[sample, antenna]``, or None if only the total power is limited.
        """
        return None

    @property
    def suits_solvers(self) -> bool:
        """Whether the solvers optimise under it, and don't just project their result.

        :meta private:
        """
        return isinstance(self, TotalPower) or type(self).loads is not Constraint.loads


class TotalPower(Constraint):
    """The paper's constraint: a total transmit power of 1 on each subcarrier.

    Args:
        at_most: Let a precoder use less than that, as an objective that counts the power may want.
    """

    def __init__(self, at_most: bool = False) -> None:
        self.at_most = at_most

    def project(self, precoder: Tensor) -> Tensor:
        if not self.at_most:
            return normalize_power(precoder, _BEAMS)
        return precoder * power(precoder).sum(_BEAMS, keepdim=True).clamp(min=1).rsqrt()

    def saturate(self, output: Tensor) -> Tensor:
        if not self.at_most:
            return self.project(output)
        # Clipped at 1, the power would have no gradient to bring it down.
        return output * (output.shape[1] + power(output).sum(_BEAMS, keepdim=True)).rsqrt()


class PerAntennaPower(Constraint):
    """Each of the N antennas has a mean transmit power of at most 1/N over the band.

    Args:
        back_off: Solve under the total power, and scale the result down until the most loaded
            antenna is at its limit. That is the usual baseline.
    """

    at_most = True
    antennas = 1  # So many consecutive ports share a limit.

    def __init__(self, back_off: bool = False) -> None:
        self.back_off = back_off

    def project(self, precoder: Tensor) -> Tensor:
        return (
            precoder
            * self._shared(_port_loads(precoder)).amax(1, keepdim=True).clamp(min=1).rsqrt()
        )

    def saturate(self, output: Tensor) -> Tensor:
        if self.back_off:
            return self.project(normalize_power(output, _BEAMS))
        return output * self._shared(_port_loads(output)).clamp(min=1).rsqrt()

    def loads(self, powers: Tensor) -> Tensor | None:
        return None if self.back_off else self._shared(powers * powers.shape[1])

    def _shared(self, loads: Tensor) -> Tensor:
        """Each port's load ``[sample, antenna, ...]`` as the mean of those that share its limit."""
        if self.antennas == 1:
            return loads
        if loads.shape[1] % self.antennas:
            raise InputError(f"{loads.shape[1]} antennas are no whole sites of {self.antennas}.")
        by_site = loads.unflatten(1, (-1, self.antennas))
        return by_site.mean(2, keepdim=True).expand_as(by_site).flatten(1, 2)


class PerSitePower(PerAntennaPower):
    """Each of a cell-free network's sites has at most an equal share of the power.

    Args:
        antennas: The number of antennas of each site. They are consecutive on the antenna axis.
        back_off: Solve under the total power, and scale the result down until the most loaded site
            is at its limit.
    """

    def __init__(self, antennas: int, back_off: bool = False) -> None:
        super().__init__(back_off)
        check_count("antennas", antennas, 1, MAX_ANTENNAS)
        self.antennas = antennas


def transmit_power(precoder: Tensor) -> Tensor:
    """``[sample]``: the power of ``[sample, antenna, user]``, or its mean over any subcarriers."""
    return power(precoder).sum(_BEAMS).reshape(len(precoder), -1).mean(1)


def check_power(precoder: Tensor, sender: str) -> None:
    """Refuse precoders that exceed the budget on average, since they would beat any fair rival."""
    mean = float(transmit_power(precoder.detach()).mean())
    if mean > 1 + POWER_TOLERANCE:
        axes = ", ".join(["sample", "antenna", "user", "subcarrier"][: precoder.ndim])
        raise InputError(
            f"{sender} gives a mean transmit power of {mean:.3g}, but the budget is 1. Its "
            f"precoder is [{axes}], here {list(precoder.shape)}, and the power is the sum over "
            "the axes 1 and 2."
        )


def _port_loads(precoder: Tensor) -> Tensor:
    """A subcarrier on which nothing is sent, as in a guard band, does not count."""
    powers = power(precoder).sum(2, keepdim=True)
    used = (powers.sum(1, keepdim=True) > 0).sum(3, keepdim=True).clamp(min=1)
    return powers.sum(3, keepdim=True) * precoder.shape[1] / used
