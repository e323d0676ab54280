"""From a command's config files and flags to its task and its data."""
