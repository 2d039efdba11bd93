"""The works that the methods paragraph may cite."""

import re

# By the authors as the text names them, and the year.
_WORKS = {
    ("Freedman and Lane", 1983): "Freedman D, Lane D (1983). A nonstochastic interpretation of "
    "reported significance levels. Journal of Business and Economic Statistics 1:292–298.",
    ("Knapp and Hartung", 2003): "Knapp G, Hartung J (2003). Improved tests for a random effects "
    "meta-regression with a single covariate. Statistics in Medicine 22:2693–2710.",
    ("Liu et al.", 2020): "Liu Y, Yan B, Merikangas K, Shou H (2020). Graph-Fused Multivariate "
    "Regression via Total Variation Regularization. arXiv:2001.04968.",
    ("Satterthwaite", 1946): "Satterthwaite FE (1946). An approximate distribution of estimates of "
    "variance components. Biometrics Bulletin 2:110–114.",
    ("Smith and Nichols", 2009): "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: "
    "addressing problems of smoothing, threshold dependence and localisation in cluster inference. "
    "NeuroImage 44:83–98.",
    ("Smyth", 2004): "Smyth GK (2004). Linear models and empirical Bayes methods for assessing "
    "differential expression in microarray experiments. Statistical Applications in Genetics and "
    "Molecular Biology 3:3.",
    ("Telschow and Schwartzman", 2022): "Telschow FJE, Schwartzman A (2022). Simultaneous "
    "confidence bands for functional data using the Gaussian kinematic formula. Journal of "
    "Statistical Planning and Inference 216:70–94.",
    (
        "Westfall and Young",
        1993,
    ): "Westfall PH, Young SS (1993). Resampling-Based Multiple Testing: "
    "Examples and Methods for p-Value Adjustment. Wiley.",
    ("Winkler et al.", 2014): "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). "
    "Permutation inference for the general linear model. NeuroImage 92:381–397.",
    ("Winkler et al.", 2016): "Winkler AM, Ridgway GR, Douaud G, Nichols TE, Smith SM (2016). "
    "Faster permutation inference in brain imaging. NeuroImage 141:502–516.",
}


def references(text: str) -> list[str]:
    """Return the reference of each work that the text cites, in alphabetical order."""
    cited = (x for x in _WORKS if re.search(rf"{re.escape(x[0])}(, | \(){x[1]}", text))
    return [_WORKS[work] for work in cited]
