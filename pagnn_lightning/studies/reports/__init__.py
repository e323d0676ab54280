"""Tables and figures, of a study or of runs that belong to none."""
