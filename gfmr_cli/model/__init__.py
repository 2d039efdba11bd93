"""From a design and images, as arrays, to coefficient maps."""
