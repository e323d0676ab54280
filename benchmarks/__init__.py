"""Scripts that measure the figures in docs/. Each adds the missing rows to its CSV."""
