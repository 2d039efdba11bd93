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
    """Read a study's images once into a Zarr store, and return the store's path.

    This is `gfmr pack` as a function. Give the store to `fit` as `images`, in place of the image
    files. Calling `pack` again finishes a store that was interrupted, or adds new scans to it.

    Parameters
    ----------
    **options
        The options of `gfmr pack`, with underscores for hyphens, such as `images`, `mask`, `mesh`
        and `out` (the store to write). A store identifies its scans by name, so images that were
        made in memory must be in a dictionary whose keys are the scans' IDs.

    Returns
    -------
    Path
        The store, as an absolute path.

    Raises
    ------
    InputError
        If a file or an option cannot be used, or if the images do not match the store that is
        already in `out`. The message names the cause.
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
