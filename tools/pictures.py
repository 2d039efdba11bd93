"""Redraw the pictures of the tutorial and the how-to guides.

    python -m tools.pictures [NAME ...]

NAME is a page, such as `lesions`; the default is all of them. Each page's `gfmr` commands are run
by a shell in an empty folder, and the pictures that the page shows are taken from there. So a
picture is what the reader's own command makes, except that it is stored with fewer colours.
"""

import argparse
import os
import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from PIL import Image

from tools.markdown import fenced_blocks

DOCS = Path(__file__).resolve().parent.parent / "docs"
DESIGNS = (
    *("one-group", "two-groups", "covariate", "longitudinal"),
    *("multi-site", "lesions", "tracts", "regions"),
)
PAGES = {"tutorial": DOCS / "tutorial.md"} | {x: DOCS / f"how-to/{x}.md" for x in DESIGNS}
COLOURS = 128


def blocks(page: Path, language: str) -> list[str]:
    """Return the text of each fenced block in this language."""
    return [text for own, text in fenced_blocks(page) if own == language]


def commands(page: Path) -> list[str]:
    """Return the page's gfmr commands, each on one line. Those that install gfmr are left out."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("gfmr ")]


def pictures(page: Path) -> list[Path]:
    """Return the files of the pictures that the page shows."""
    links = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text("utf-8"))
    return [(page.parent / link).resolve() for link in links]


def redraw(page: Path) -> None:
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        for command in commands(page):
            subprocess.run(
                command, shell=True, cwd=folder, env=os.environ | {"PATH": path}, check=True
            )
        for picture in pictures(page):
            with Image.open(Path(folder, picture.name)) as drawn:
                _with_palette(drawn).save(picture, optimize=True)
            print(f"Wrote {picture.relative_to(DOCS.parent)}, {picture.stat().st_size // 1000} kB.")


def _with_palette(image: Image.Image) -> Image.Image:
    """Reduce the colours, which makes the file two to four times smaller."""
    return image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PAGES))
    names = parser.parse_args().names or list(PAGES)
    if unknown := [name for name in names if name not in PAGES]:
        parser.error(f"there is no page {unknown[0]}. The pages are {', '.join(PAGES)}.")
    for name in names:
        redraw(PAGES[name])


if __name__ == "__main__":
    main()
