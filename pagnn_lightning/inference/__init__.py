"""Loading trained policies and running them on users' SRS, without Lightning or MLflow."""
