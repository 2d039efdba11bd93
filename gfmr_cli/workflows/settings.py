"""Handing each part the options that it needs."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gfmr_cli.model.specification import FitSpec
from gfmr_cli.options import Options, OptionValues, Settings, map_paths, pick


def pick_options(options: Options, settings: type[Settings]) -> Settings:
    return pick(settings, vars(options))


def fit_spec(options: Options) -> FitSpec:
    """Regions that no edges join have nothing to smooth, so every method is least squares."""
    has_edges = options.edges or not options.regions
    return FitSpec.of(vars(options) if has_edges else {**vars(options), "lam": 0.0})


def to_record(options: Options, names: Iterable[str]) -> OptionValues:
    """Return these options as they are recorded."""
    return {name: absolute(getattr(options, name)) for name in names}


def absolute(value: Any) -> Any:
    """Return an option's value with any path in it made absolute."""
    return map_paths(lambda path: Path(os.path.abspath(path)), value)
