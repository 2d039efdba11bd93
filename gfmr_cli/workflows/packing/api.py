"""`gfmr pack` as a Python function."""

import os
from pathlib import Path
from typing import Any

from gfmr_cli.errors import InputError
from gfmr_cli.intake.store.options import PACK_SPECS, PackOptions
from gfmr_cli.options import all_checked
from gfmr_cli.runtime.progress import PrintedNotices
from gfmr_cli.workflows.config import with_config
from gfmr_cli.workflows.objects.saving import as_files
from gfmr_cli.workflows.packing.pack import run_pack


def pack(**options: Any) -> Path:
    """Read the images once into a Zarr store, as `gfmr pack` does.

    Give the store as `images` to `fit`. Calling this again finishes an interrupted store, or adds
    new scans to one. Images that come from no file must be in a dictionary by ID.

    Parameters
    ----------
    **options
        The command's options by name, such as `images`, `mask`, `mesh` and `out`.

    Returns
    -------
    Path
        The store, as an absolute path.

    Raises
    ------
    InputError
        If the input is bad, or does not suit the store in `out`. The message names the cause.
    """
    with as_files(
        {"out": PackOptions.out, **with_config(options, PACK_SPECS)}, keep=False
    ) as given:
        if "match" not in options and given.pop("match", "") == "order":
            raise InputError(
                "A store pairs its scans by their names, and these images have none.\n"
                "Give them in a dictionary by ID, or as one 4-D image."
            )
        if "categories" not in options:
            given.pop("categories", None)
        checked = PackOptions(**all_checked(given, PACK_SPECS))
        run_pack(checked, PrintedNotices())
    return Path(os.path.abspath(checked.out))
