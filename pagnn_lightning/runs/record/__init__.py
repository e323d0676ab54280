"""A run's record: the MLflow store, the logger, and the run's folder."""
