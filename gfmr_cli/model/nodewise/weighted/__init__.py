"""Weighted least squares in which every node has weights of its own, or confounds of its own.

At node v, scan i has the weight wᵢᵥ, which is 0 where its value is missing. A `Weighting` estimates
the weights: from variance groups, or from first-level variances. They are scaled to a mean of 1
over the node's observed scans, so equal variances give the unweighted fit, at the same λ. Confound
images add unpenalised columns that differ from node to node. Start at `model.py`.
"""
