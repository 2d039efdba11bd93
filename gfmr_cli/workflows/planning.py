"""Making the plan: every check that headers allow, with all faults reported together."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from gfmr_cli.errors import InputError, InputErrors, count, listing
from gfmr_cli.intake.columns.evidence import LabelledCurves
from gfmr_cli.intake.columns.roles import ColumnOptions
from gfmr_cli.intake.columns.stored_roles import StoredRoles
from gfmr_cli.intake.covariates import EVERY_POINT, CovariateReader, CovariateSpec
from gfmr_cli.intake.joining.join import join_tables, read_tables
from gfmr_cli.intake.layers.partners import LayerOptions, PartnerFinder
from gfmr_cli.intake.layers.reading import OpenLayer
from gfmr_cli.intake.loading.domain import Domain, DomainSettings, read_domain
from gfmr_cli.intake.loading.image_summaries import summaries_used, with_image_summaries
from gfmr_cli.intake.loading.outcomes import ImageOptions, OutcomeOpener, Outcomes, TableOptions
from gfmr_cli.intake.loading.study import LoadedStudy, read_study
from gfmr_cli.intake.long_where import filter_long_rows
from gfmr_cli.intake.model_terms import TermSpec
from gfmr_cli.intake.pairing.roster import Roster, RosterBuilder
from gfmr_cli.intake.plan import Plan
from gfmr_cli.intake.repeated_measures import random_effects
from gfmr_cli.intake.variance_groups import check_variance_groups
from gfmr_cli.options import Options, as_paths, flag
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.resources import available_threads
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.spaces.base import Source
from gfmr_cli.spaces.kinds import KINDS, refuse_other_kinds_options
from gfmr_cli.tables.covariates import compare_with_model, with_categories
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.outcomes.long_rows import LongColumns, read_long
from gfmr_cli.tables.outcomes.wide import read_wide
from gfmr_cli.tables.reading import Table
from gfmr_cli.workflows.settings import fit_spec, pick_options

_NEEDS = (
    ("where", "covariates"),
    ("value", "position"),
    ("position", "value"),
    ("series", "value"),
    ("mask_threshold", "mask"),
)


def make_plan(options: Options, monitor: Monitor, recorded: StoredRoles | None = None) -> Plan:
    """Read the table and headers, decide roles, pair scans with rows, and build the design.

    A step that fails leaves None, and later steps go on as far as they can, so that all faults are
    reported together. The roles that a stored fit has `recorded` take the place of every guess.
    """
    _check_combination(options)
    if options.regions and not options.edges and options.lam not in ("auto", 0):
        monitor.notice(
            "--lam has no effect, since regions have no neighbours and are fitted by least "
            "squares. To smooth over some pairs of regions, list them with --edges."
        )
    errors = InputErrors(on_suspicion=monitor.notice if recorded else None)
    table, outcomes, roster, na, layers = _read_and_pair(options, recorded, errors, monitor)
    domain = covariates = None
    if source := outcomes.source if outcomes else None:
        with errors.collect():
            refuse_other_kinds_options(source.space.kind, vars(options))
        domain = read_domain(source, pick_options(options, DomainSettings), errors, monitor)
    if table or not options.covariates:
        reader = CovariateReader(table, roster, na, _missing_points(source, domain, options))
        if options.regions:
            reader = replace(reader, nouns=("scan", "region"))
        covariates = reader.read(pick_options(options, CovariateSpec), errors, monitor)
    if table and covariates:
        is_default = not options.formula
        compare_with_model(table, covariates.formula, covariates.confounds, is_default, monitor)
    if covariates and (wanted := summaries_used(covariates)):
        errors.raise_any()  # The images are read for these only if all else is in order.
        assert outcomes
        workers = Workers(options.threads or available_threads())
        covariates = with_image_summaries(covariates, wanted, outcomes, workers, monitor)
    if covariates:
        with errors.collect():
            reserved = ["image", *(source.space.reserved_labels if source else ())]
            design, contrasts, n_from_file = pick_options(options, TermSpec).build(
                covariates, table, roster.roles, reserved, monitor
            )
            random = random_effects(covariates, design, roster.roles, monitor)
            names, column = covariates.variance_groups, options.variance_groups or ""
            sites = check_variance_groups(column, names, design, random, monitor) if names else None
        if errors.messages and (reasons := [left.reason for left in covariates.dropped]):
            usual = max(reasons, key=reasons.count)
            errors.add(
                f"This may be because --drop-missing left out {count(len(reasons), 'scan')}. "
                f"The most common reason was: {usual}."
            )
    errors.raise_any()
    assert outcomes and domain and covariates
    roles, excluded = roster.roles, roster.excluded + covariates.dropped
    model = covariates, design, contrasts
    extensions = random, sites, tuple(filter(None, layers))
    plan = Plan(outcomes, domain, table, roles, excluded, *model, na, n_from_file, *extensions)
    if labels := [x.label for x in plan.at_zero_confounds if x.is_of_interest]:
        monitor.notice(
            f"These terms are estimated where the confound images are 0: {listing(labels)}. That "
            "may be far outside the data. To estimate at the confounds' mean instead, centre the "
            "confound images first. Differences and slopes are not affected."
        )
    return plan


def _missing_points(
    source: Source | None, domain: Domain | None, options: Options
) -> Mapping[int, str]:
    """Return the missing points that keep a curve out of the fit, in words, by its number."""
    if source is None:
        return {}
    inside = slice(None) if domain is None or domain.mask is None else domain.mask
    curves = list(source.missing)
    loaders = zip(curves, source.loaders(curves), strict=True) if curves else ()
    empty = {i: EVERY_POINT for i, load in loaders if np.isnan(load()[inside]).all()}
    return empty if options.min_coverage is not None else {**source.missing, **empty}


def _read_and_pair(
    options: Options, recorded: StoredRoles | None, errors: InputErrors, monitor: Monitor
) -> tuple[Table | None, Outcomes | None, Roster, NaValues, list[OpenLayer | None]]:
    column_options, na = pick_options(options, ColumnOptions), NaValues()
    table = wide = long = outcomes = None
    tables: list[Table] = []
    file, given = options.curves or options.regions, pick_options(options, TableOptions)
    # A long table may hold the covariates too. They are then what its curves have in common.
    # A table that holds the curves comes first, since its rows are the scans.
    paths = sorted(as_paths(options.covariates), key=lambda x: not _are_same_file(file, x))
    has_both = bool(options.value and paths) and _are_same_file(file, paths[0])
    with errors.collect():
        has_contrasts = bool(options.contrast_file)
        tables = read_tables(paths[has_both:], options.encoding, has_contrasts, monitor)
        if tables and not has_both:
            table = join_tables(tables, options.id_column, monitor)
    with errors.collect():
        if file and options.value:
            named = pick_options(options, LongColumns)
            long = read_long(file, named, options.encoding, monitor)
        elif file:
            wide = read_wide(file, options.encoding, monitor)
    if not errors.messages:
        with errors.collect():
            names = [name for one in (table, wide, long) if one for name in one.header if name]
            na = NaValues.of(options.na_values, names)
    kinds = [pick_options(options, kind) for kind in KINDS]
    opener = OutcomeOpener(kinds, recorded, na, errors, monitor)
    with errors.collect():
        if wide:
            outcomes = opener.wide_table(wide, table, column_options, given)
        elif long and (table or has_both or not options.covariates):
            long, column_options = filter_long_rows(long, table, column_options, na, monitor)
            outcomes = opener.long_table(long, table, column_options, given)
            if has_both and outcomes and isinstance(outcomes.evidence, LabelledCurves):
                table = join_tables([outcomes.evidence.labels, *tables], options.id_column, monitor)
        elif not file:
            outcomes = opener.images(pick_options(options, ImageOptions), table, column_options)
    with errors.collect():
        table = table and with_categories(table, options.categories)
    builder = RosterBuilder(column_options, recorded, na, options.drop_missing)
    roster = builder.enrol(table, outcomes, errors, monitor)
    if outcomes:
        outcomes = opener.open_files(outcomes, (scan.index for scan in roster.scans))
    layers, requests = [], pick_options(options, LayerOptions).requests
    if requests and outcomes and outcomes.source and roster.scans and not errors.messages:
        images, opened = pick_options(options, ImageOptions), [x.index for x in roster.scans]
        finder = PartnerFinder(table, outcomes, outcomes.source.space.kind, builder, images)
        with errors.collect():
            found = [finder.find(request, roster.scans) for request in requests]
            roster = finder.complete(roster, found, monitor)
            layers = [OpenLayer.open(x, outcomes, opened, errors) for x in found]
    return table, outcomes, roster, na, layers


def _are_same_file(first: Path | None, second: Path | None) -> bool:
    return bool(first and second and first.exists() and second.exists() and first.samefile(second))


def memory_needed(plan: Plan, options: Options) -> float:
    """Return the bytes that the fit needs at its peak, at most."""
    spec, threads = fit_spec(options), options.threads or available_threads()
    own = spec.estimator.bytes_per_node(plan.design.basis, plan.space.edges_per_node, threads)
    return plan.memory_needed(spec.n_folds) + own * plan.most_nodes


def read_planned(
    plan: Plan, options: Options, workers: Workers, monitor: Monitor, keep_images: bool
) -> LoadedStudy:
    spec = fit_spec(options).extended(plan.extensions)
    return read_study(plan, spec, workers, monitor, options.out, keep_images)


def _check_combination(options: Options) -> None:
    given = [name for name in ("images", "curves", "regions") if getattr(options, name)]
    in_table = bool(options.curves or options.regions)
    if len(given) > 1:
        raise InputError(f"Use either {flag(given[0])} or {flag(given[1])}, not both.")
    if not (given or options.covariates):
        raise InputError(
            "There is no input to fit. Add --images, --curves or --regions, and --covariates.\n"
            "For examples, run gfmr fit --help."
        )
    if not options.covariates and (options.formula or "").strip() != "1":
        same = f" (it may be the table of {given[0]})" if in_table else ""
        raise InputError(
            f"There are no covariates. Add --covariates{same}, or add --formula 1 to map only "
            "the mean."
        )
    if options.points and options.value:
        raise InputError(
            "--points is for a table with one row per curve, and --value is for a table with one "
            "row per point. Use only one of them."
        )
    for name in "points", "value":
        if getattr(options, name) and not in_table:
            raise InputError(f"{flag(name)} needs --curves or --regions.")
    for name, needed in _NEEDS:
        if getattr(options, name) is not None and not getattr(options, needed):
            raise InputError(f"{flag(name)} needs {flag(needed)}.")
    if in_table and options.volume is not None:
        raise InputError(f"--volume is for images, but the input is {given[0]}.")
    if options.variances and options.variance_column:
        raise InputError("Use either --variances or --variance-column, not both.")
    if (options.variances or options.variance_column) and options.downsample > 1:
        raise InputError(
            "--downsample cannot be combined with variance maps: the variance of a block's mean "
            "depends on the correlations between its voxels, which are not known.\n"
            "Leave --downsample out. To save memory, use --mask instead."
        )
    if options.edges_mode == "replace" and not options.edges:
        raise InputError("--edges-mode replace needs --edges.")
