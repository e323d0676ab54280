"""MLflow copies this file into each registered model, and runs it to load that model.

The copy may then meet any later release of the package, if that is imported already. So it uses a
single name of it, which stays where it is.
"""

from mlflow.models import set_model

from pagnn_lightning import ServedPolicy

set_model(ServedPolicy())
