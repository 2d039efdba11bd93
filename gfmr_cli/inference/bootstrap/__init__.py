"""Bootstrap confidence intervals: pointwise ones, and simultaneous bands."""
