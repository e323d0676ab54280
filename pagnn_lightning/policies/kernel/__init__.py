"""An optional fast path for the precoding GNNs on a CPU. It changes no result."""
