"""The adaptive method: each term's map is a blend of a focal and a broad estimate.

The method is gfmr's own; docs/method/adaptive.md describes it. Start at `estimator.py`.

Every map is made once for each cross-validation fold and once from all scans, side by side in the
columns of one array. It is scaled to have the noise of one scan, in units of the study's σ.
"""
