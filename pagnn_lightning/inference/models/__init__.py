"""Finding, vetting and loading a model: classical, shipped or trained by the user."""
