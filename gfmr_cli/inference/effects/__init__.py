"""The unpenalised effect at each node: its t, its z and uncorrected p, and its effect sizes."""
