"""Methods with no gradients to follow, as thin wrappers of the solvers."""

from pagnn_lightning.policies.classical.precoders import WMMSEPrecoder

__all__ = ["WMMSEPrecoder"]  # Stored configs name it here.
