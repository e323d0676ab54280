"""Aliases for ``inference.geometry`` and ``inference.options``, which are now in ``receiver``.

A model that release 0.1.0 registered in MLflow imports them by those names. It holds its own copy
of the package, but gets this one if that is imported already.
"""

import sys

from pagnn_lightning.receiver import geometry, options

sys.modules[f"{__name__}.geometry"] = geometry
sys.modules[f"{__name__}.options"] = options
