"""Closed-form and iterative algorithms, as pure functions of tensors."""

from pagnn_lightning.solvers.robust import robust_precoder
from pagnn_lightning.solvers.wmmse import rzf, wmmse

__all__ = ["robust_precoder", "rzf", "wmmse"]
