"""gfmr fit on a folder that holds the fit already, when it only adds contrasts."""

from contextlib import suppress

from gfmr_cli.design.contrasts import contrast_name
from gfmr_cli.errors import InputError
from gfmr_cli.options import Options, OptionValues
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.workflows.resampling.analysis import Analysis
from gfmr_cli.workflows.resuming import has_inputs

# Every analysis first stores any new contrasts, so this one has nothing more to do.
ADD_CONTRASTS = Analysis(
    check=lambda plan, options, record: (
        "The stored fit is kept, and the new contrasts are added to it."
    ),
    add=lambda job, monitor: job.record,
    last_run=lambda record: {},
    resamples=False,
)


def as_addition(given: OptionValues) -> Analysis | None:
    """Return the analysis that the options of a fit ask for, or None if they ask for a new fit."""
    options = Options(**given)
    if not options.contrast:
        return None
    if not has_inputs(options):
        return ADD_CONTRASTS
    with suppress(InputError, OSError):
        if not options.force and (record := ResultsFolder(options.out).record()):
            new = set(map(contrast_name, options.contrast)) - {x.name for x in record.contrasts}
            return ADD_CONTRASTS if new else None
    return None
