"""Figures for a journal: what `gfmr plot` draws."""
