"""Pictures of maps that have no axes, painted directly: slices and views of surfaces."""
