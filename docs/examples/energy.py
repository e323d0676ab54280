from pagnn_lightning.radio import Objective


class EnergyEfficiency(Objective):
    """The sum rate over the consumed power, in units of the largest transmit power."""

    unit = "bit/s/Hz/W"

    def __init__(self, circuit_power: float = 0.2) -> None:
        self.circuit_power = circuit_power

    def score(self, rates, weights, power):
        return (weights * rates).sum(-1) / (power + self.circuit_power)
