"""The random effects of a mixed model: lme4's syntax for them, and their columns."""
