"""The two modules that a model which release 0.1.0 registered in MLflow imports.

Such a model holds its own copy of the package, but gets this one if that is imported already.
"""

import sys

from pagnn_lightning.receiver import geometry, options

sys.modules[f"{__name__}.geometry"] = geometry
sys.modules[f"{__name__}.options"] = options
