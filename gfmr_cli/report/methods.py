"""The methods paragraph, for pasting into a paper."""

from __future__ import annotations

from gfmr_cli.errors import count, count_nodes
from gfmr_cli.options import Options
from gfmr_cli.results.folder import Record

CITATION = (
    "Liu Y, Yan B, Merikangas K, Shou H (2020). Graph-Fused Multivariate Regression via Total "
    "Variation Regularization. arXiv:2001.04968."
)
_ESTIMATORS = {
    "gfmr": "graph-fused multivariate regression (Liu et al., 2020), which is least squares with a "
    "total-variation penalty on the fitted values",
    "ols": "ordinary least squares at each node",
    "tv-ols": "total-variation denoising of each outcome and then least squares (Liu et al., 2020)",
    "ols-tv": "least squares and then total-variation denoising of each map (Liu et al., 2020)",
}


def methods_paragraph(record: Record, options: Options) -> str:
    sentences = [_model(record, options), *_preparation(options), *_penalty(record, options)]
    if "bootstrap" in record:
        sentences.append(_intervals(record))
    if "permutation" in record:
        sentences += _tests(record)
    libraries = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
    return " ".join([*sentences, f"We used gfmr {record['version']} ({libraries})."])


def _model(record: Record, options: Options) -> str:
    kind = record["space"]["kind"]
    noun = {"volume": "image", "curve": "curve", "surface": "surface map"}[kind]
    grouped = record["n_groups"] < record["n_subjects"]
    groups = f" in {record['n_groups']:,} groups ({options.groups})" if grouped else ""
    free = [term["name"] for term in record["terms"] if term["role"] == "intercept"]
    unpenalised = ["the intercept"] * bool(free) + [options.confounds or ""]
    text = (
        f"We regressed {count(record['n_subjects'], noun)}{groups}, each of "
        f"{count_nodes(record['n_nodes'], kind)}, on the formula “{record['formula']}” by "
        f"{_ESTIMATORS[record['method'] if record['lam'] else 'ols']}."
    )
    if any(unpenalised):
        text += f" We adjusted for {' and '.join(filter(None, unpenalised))} without a penalty."
    return text


def _preparation(options: Options) -> list[str]:
    steps = {
        f"Images were first averaged in blocks of {options.downsample} voxels a side.": (
            options.downsample > 1
        ),
        "Curves were transformed by log(1 + x).": options.transform == "log1p",
        f"Curves were averaged over a sliding window of {options.window} points.": (
            options.window > 1
        ),
    }
    return [sentence for sentence, applies in steps.items() if applies]


def _penalty(record: Record, options: Options) -> list[str]:
    validation = record["cross_validation"]
    how = "was set by hand"
    if validation:
        units = "groups" if record["n_groups"] < record["n_subjects"] else "subjects"
        how = f"was chosen by {validation['n_folds']}-fold cross-validation over {units}"
    if not record["lam"]:
        return [f"The penalty λ = 0 {how}."] if validation else []
    neighbours = {
        "volume": f"neighbouring voxels ({options.connectivity}-connected)"
        if len(record["space"]["shape"]) > 2
        else "neighbouring pixels",
        "surface": "neighbouring vertices",
        "curve": "neighbouring points"
        + ", with the ends joined" * options.circular
        + f", and points {options.period} apart" * bool(options.period),
    }[record["space"]["kind"]]
    if options.edges:
        listed = "listed pairs of nodes"
        neighbours = listed if options.edges_mode == "replace" else f"{neighbours}, and {listed}"
    return [
        f"The penalty was on {'first' if options.order == 1 else 'second'} differences between "
        f"{neighbours}. Its weight, λ = {record['lam']:.4g}, {how}.",
        f"The duality gap bounded the distance to the exact optimum by {record['error_bound']:.2g} "
        "standard errors (root mean square).",
    ]


def _intervals(record: Record) -> str:
    entry, options = record["bootstrap"], record["bootstrap"]["options"]
    units = "whole groups" if record["n_groups"] < record["n_subjects"] else "subjects"
    start = f"Pointwise {100 * options['level']:g}% intervals"
    resamples = f"{options['n_boot']:,} bootstrap resamples of {units}"
    if options["interval"] == "percentile":
        return f"{start} are percentiles of fits to {resamples}, at the same λ."
    centre = f"a less smoothed fit (λ = {entry['lam']:.4g})" if entry["lam"] else "the estimate"
    return (
        f"{start} are centred on {centre}, and extend by a small-sample t multiple of its "
        f"standard error, from {resamples}."
    )


def _tests(record: Record) -> list[str]:
    """One sentence for each way in which terms were tested."""
    by_method: dict[str, list[str]] = {}
    for label, test in record["permutation"]["tests"].items():
        moves = "sign flips" if test["scheme"] == "flip" else "permutations"
        t = "cluster-robust t" if test["scheme"] == "flip" else "t"
        what = f"the {'total-variation denoised ' * bool(test['lam'])}{t} map"
        largest = f"the maximum of {what}"
        if test["statistic"] == "cluster-mass":
            largest = (
                f"the largest cluster mass of {what} (clusters formed at p < {test['cluster_p']:g})"
            )
        method = (
            f"{test['n_perm']:,} Freedman–Lane {moves} of the residuals, two-sided, controlling "
            f"the family-wise error under the null of no effect anywhere by {largest}"
        )
        by_method.setdefault(method, []).append(label)
    return [f"We tested {', '.join(labels)} with {how}." for how, labels in by_method.items()]
