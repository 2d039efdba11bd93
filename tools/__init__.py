"""Scripts that generate the manual's reference and pictures, and the Boutiques descriptor."""
