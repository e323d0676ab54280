"""From a study to the rows of its table and the jobs that fill them in."""
