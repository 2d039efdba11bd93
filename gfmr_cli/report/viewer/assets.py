"""The viewer's HTML, CSS and JavaScript, for inlining in the page."""

import re
from importlib.resources import files

# Each module comes after those that it imports.
_MODULES = (
    *("arrays", "numbers", "painting", "slices", "rendering", "surfaces"),
    *("thresholds", "readout", "saving", "viewer"),
)


def asset(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def script() -> str:
    """Concatenate the modules into one script. Their top-level names must therefore differ."""
    joined = "\n".join(asset(f"{name}.js") for name in _MODULES)
    return re.sub(r"^import [^;]*;\n|^export ", "", joined, flags=re.MULTILINE)
