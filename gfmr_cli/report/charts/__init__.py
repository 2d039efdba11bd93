"""Figures that have axes, drawn by matplotlib. The report and `gfmr plot` share them."""
