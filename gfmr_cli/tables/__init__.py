"""From bytes to a clean table, and back."""
