"""The linear mixed model at each node: y = Xβ + Zb + ε, with covariance σ²V(θ).

θ holds the Cholesky factor Λ of the random effects' covariance, relative to σ², so that
V = I + ZΛΛᵀZᵀ (Bates, Mächler, Bolker and Walker, 2015, Journal of Statistical Software 67:1).

Each node has its own θ, by restricted maximum likelihood (REML), for the unpenalised maps, their
standard errors and the tests. The penalised estimators work on scans that are whitened with one θ
for the whole map. Start at `model.py`.
"""
