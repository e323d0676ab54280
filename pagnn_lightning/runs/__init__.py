"""What a run is, its record in MLflow, and how it stops and resumes. Start at ``command.py``."""

import logging
import os

# MLflow reads these when it is imported or on each request.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "5")  # Their pauses add up to a minute.
# A random pause would be drawn from Python's global generator, which the run has seeded.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")

# It logs the whole traceback of a database's error, which it then raises.
logging.getLogger("mlflow.store.db.utils").addFilter(lambda record: not record.exc_info)
