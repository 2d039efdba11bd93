"""A Boutiques descriptor of gfmr fit, bootstrap and permute, from the declarations of options."""

import json
from typing import Any

from gfmr_cli import __version__
from gfmr_cli.options import ANALYSES, NAMED_PATHS, PATHS, SPECS, SWITCH, OptionSpec, flag

EXIT_STATUSES = {
    1: "An unexpected failure, such as a full disk.",
    2: "Bad input. The message names the cause.",
    3: "The results were written, but the solver did not converge.",
}


def descriptor() -> str:
    inputs = {name: _input(name, spec) for name, spec in SPECS.items()}
    inputs["out"] |= {"type": "String", "default-value": str(SPECS["out"].default)}
    inputs["config"] = _common("config", "A TOML file of options.") | {"type": "File"}
    command = {
        "id": "command",
        "name": "command",
        "type": "String",
        "description": "fit maps the coefficients. bootstrap also adds confidence intervals, and "
        "permute also adds p values.",
        "value-key": "[COMMAND]",
        "value-choices": list(ANALYSES),
        "value-disables": {
            x: [inputs[name]["id"] for name in SPECS if x not in SPECS[name].commands]
            for x in ANALYSES
        },
    }
    every = [command, *inputs.values()]
    entries = {
        "name": "gfmr",
        "tool-version": __version__,
        "schema-version": "0.5",
        "author": "The gfmr contributors",
        "description": "Graph-fused multivariate regression: one denoised coefficient map for each "
        "covariate, from one image, surface map or curve for each scan.",
        "command-line": " ".join(["gfmr", *(str(x["value-key"]) for x in every)]),
        "inputs": every,
        "output-files": [
            _output("results", "[OUT]", "The results folder."),
            _output("record", "[OUT]/fit.json", "The record of the fit, which lists its files."),
            _output("report", "[OUT]/report.html", "The report."),
        ],
        "error-codes": [{"code": x, "description": text} for x, text in EXIT_STATUSES.items()],
        "tags": {"domain": ["neuroimaging", "statistics"]},
    }
    return json.dumps(entries, indent=2) + "\n"


def _input(name: str, spec: OptionSpec) -> dict[str, Any]:
    """Defaults are only described. Boutiques would pass them, and so override a stored fit's."""
    kind = spec.kind
    if kind is SWITCH:
        off = f"Do not {spec.help[0].lower()}{spec.help[1:]}"
        common = _common(f"no_{name}", off) if spec.default else _common(name, spec.help)
        return common | {"type": "Flag"}
    default = f" Default: {spec.shown_default}." * bool(spec.shown_default)
    entry = _common(name, spec.help + default)
    if not kind.is_text:
        entry |= {"type": "Number", "integer": kind.metavar == "N" or bool(kind.choices)}
    else:
        entry["type"] = "File" if kind.is_path and kind is not NAMED_PATHS else "String"
    if kind.choices:
        entry["value-choices"] = list(map(str if kind.is_text else int, kind.choices))
    if kind.repeats:
        entry |= {"list": True, "list-separator": " " if kind is PATHS else f" {flag(name)} "}
    return entry


def _common(name: str, description: str) -> dict[str, Any]:
    return {
        "id": name,
        "name": flag(name),
        "description": description,
        "optional": True,
        "command-line-flag": flag(name),
        "value-key": f"[{name.upper()}]",
    }


def _output(name: str, template: str, description: str) -> dict[str, Any]:
    """Each is optional, since a dry run writes nothing."""
    described = {"id": f"{name}_output", "name": name, "description": description}
    return described | {"path-template": template, "optional": True}
