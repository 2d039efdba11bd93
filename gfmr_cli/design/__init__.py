"""From formulas and columns to a design matrix, with a label for each term."""
