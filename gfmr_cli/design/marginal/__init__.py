"""Fitted means and slopes at chosen values of the covariates, as weights on the terms."""
