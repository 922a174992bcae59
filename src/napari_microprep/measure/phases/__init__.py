"""Grey levels, thresholds, and the shares of phases."""
