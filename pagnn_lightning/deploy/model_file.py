"""MLflow copies this file into each registered model, and runs it to load that model.

The copy may run with any later release of the package, if the process has imported that already.
So it uses only ``pagnn_lightning.ServedPolicy``, which every release must keep.
"""

from mlflow.models import set_model

from pagnn_lightning import ServedPolicy

set_model(ServedPolicy())
