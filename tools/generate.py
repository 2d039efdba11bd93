"""Write the files that are generated from the source: `python -m tools.generate`.

They are kept in the repository, so that they can be read without building anything. A test fails
if they are out of date.
"""

from pathlib import Path

from tools.boutiques import descriptor
from tools.options_page import options_page
from tools.python_page import python_page

ROOT = Path(__file__).parent.parent
GENERATED = {
    "docs/reference/options.md": options_page,
    "docs/reference/python-api.md": python_page,
    "pipelines/boutiques.json": descriptor,
}

if __name__ == "__main__":
    for name, generate in GENERATED.items():
        (ROOT / name).write_text(generate(), encoding="utf-8")
