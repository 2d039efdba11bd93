"""Options from a TOML file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gfmr_cli.errors import InputError, InputErrors, nearest
from gfmr_cli.options import SPECS, OptionSpec, checked, map_paths
from gfmr_cli.tables.text import read_text


def read_config(path: Path, specs: Mapping[str, OptionSpec] = SPECS) -> dict[str, Any]:
    """Checked values by option name. Paths are taken relative to the file."""
    try:
        entries = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    errors, values = InputErrors(), {}
    for key, value in entries.items():
        name = key.replace("-", "_")
        with errors.collect():
            if name in values:
                raise InputError(f"{path} sets '{name}' twice.")
            values[name] = _value(name, key, value, path, specs)
    errors.raise_any()
    return values


def with_config(
    options: Mapping[str, Any], specs: Mapping[str, OptionSpec] = SPECS
) -> dict[str, Any]:
    """Return options from Python over those of their `config` file. None counts as not given."""
    given = {name: value for name, value in options.items() if value is not None}
    config = given.pop("config", None)
    return {**(read_config(checked("out", config, "config"), specs) if config else {}), **given}


def _value(name: str, key: str, value: Any, path: Path, specs: Mapping[str, OptionSpec]) -> Any:
    if name not in specs:
        if isinstance(value, dict):
            advice = "Write the options at the top level of the file, not under a [heading]."
        elif name.removeprefix("no_") in specs:
            advice = f"Write {name.removeprefix('no_')} = false."
        else:
            advice = nearest(name, specs)
        raise InputError(f"{path} has the unknown key '{key}'. {advice}")
    kind = specs[name].kind
    if isinstance(value, str) and not kind.is_text:
        raise InputError(f"In {path}, {key} must be {kind.expected}, not the text {value!r}.")
    return map_paths(path.parent.joinpath, checked(name, value, f"In {path}, {key}", specs))
