"""The reduced problem, its certificate and the solvers. Arrays in, arrays out."""
