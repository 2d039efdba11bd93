"""The covariates as one table, when --covariates gives several tables or a BIDS folder."""
