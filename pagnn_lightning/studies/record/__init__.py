"""A study in MLflow: its parent run, its nested runs, its curves and its saved views."""
