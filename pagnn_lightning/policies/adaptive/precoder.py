"""Adaptive positional attention for precoding: infer, predict, then precode robustly."""

from pagnn_lightning.policies.adaptive.predictor import AngleDopplerNetwork, users_at_once
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.policies.sizing import FROM_DATA
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.axes import Axis


class AdaptivePrecoder(AngleDopplerNetwork, RobustPrecoder):
    """:class:`AdaptivePredictor`, then the robust step. No weight is tied to a size.

    Args:
        array_axes: 1 for a ULA, 2 for a UPA.
        width: Hidden features of an angle cell.
        layers: Residual blocks in each round.
        rounds: Passes that refine the spectrum, each seeing how well the last one fitted.
        doppler_shifts: D, the Doppler shifts that the spectrum is given on.
        iterations: Updates of the robust precoder.
        double_precision: Solve in float64. Float32 is faster, and is enough up to about 30 dB.
    """

    method = "adaptive"
    recipe = Recipe(learning_rate=0.005, batch_size=8)

    def __init__(
        self,
        array_axes: int = FROM_DATA,
        width: int = 64,
        layers: int = 3,
        rounds: int = 2,
        doppler_shifts: int = 8,
        iterations: int = 20,
        double_precision: bool = True,
    ) -> None:
        super().__init__(iterations)
        self.build(array_axes, width, layers, rounds, doppler_shifts, double_precision)

    def posterior(self, observation: Observation) -> Prediction:
        return self.prediction(observation)

    def _samples_at_once(self, observation: Observation) -> int:
        return max(1, users_at_once(observation.srs) // observation.srs.shape[Axis.USER])
