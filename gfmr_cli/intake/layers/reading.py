"""Opening the layers' files in the images' space, and reading each scan with all its layers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors, count
from gfmr_cli.intake.columns.evidence import FileNames
from gfmr_cli.intake.layers.partners import LayerFiles
from gfmr_cli.intake.loading.outcomes import Outcomes, reindexed
from gfmr_cli.model.dataset import where_all_known
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.spaces.base import Loader, OutcomeInput, ReadTask, Source, shape_text
from gfmr_cli.spaces.selectors import split_volume

SAME_SIGN = 0.99  # of its values have the effect's sign, if a "variance" is really a t or a z


@dataclass(frozen=True)
class OpenLayer:
    files: LayerFiles
    source: Source  # indexed as the outcomes are

    @classmethod
    def open(
        cls, files: LayerFiles, outcomes: Outcomes, opened: Sequence[int], errors: InputErrors
    ) -> OpenLayer | None:
        """Open the files of those scans whose images are `opened`. Faults go to `errors`."""
        wanted = [i for i in opened if i in files.by_scan]
        assert outcomes.source
        space, request = outcomes.source.space, files.request
        kind = space.kind
        if any(x.name == "zero_is_missing" for x in fields(kind)):  # A confound may well be 0.
            kind = replace(kind, **dict.fromkeys(["zero_is_missing"], False))
        own = (
            [files.stack] if files.stack else list(dict.fromkeys(files.by_scan[i] for i in wanted))
        )
        # Behind the images, these files are checked against their grid, and reoriented to it.
        evidence, n_errors = outcomes.evidence, len(errors.messages)
        ahead = (
            [evidence.files[i] for i in sorted(opened)] if isinstance(evidence, FileNames) else []
        )
        given = OutcomeInput([*ahead, *own], None, {**outcomes.partners, **files.hemispheres})
        if not (source := kind.open(given, errors, SILENT)) or len(errors.messages) > n_errors:
            if split_volume(given.files[0])[1] and not split_volume(own[0])[1]:
                del errors.messages[n_errors + 1 :]  # They would hide the remedy.
                errors.add(
                    f"To take one volume of each {request.noun}, write file[N]. --volume is for "
                    "the images alone."
                )
            return None
        if not source.space.is_like(space):
            raise InputError(
                f"{own[0]} is not on the grid of the images. It is "
                f"{shape_text(source.space.shape)}, and they are {shape_text(space.shape)}. The "
                "orientation and the origin must agree too.\nResample it to the same grid."
            )
        if not files.stack:
            places = {file: len(ahead) + i for i, file in enumerate(own)}
            return cls(
                files,
                reindexed(source, {i: places[files.by_scan[i]] for i in wanted}, outcomes.names),
            )
        if len(source.names) != len(outcomes.names):
            raise InputError(
                f"{files.stack} holds {count(len(source.names), request.noun)}, but there are "
                f"{count(len(outcomes.names), 'image')}.\nGive one for each, in the same order."
            )
        return cls(files, source)


def with_layers(source: Source, layers: Sequence[OpenLayer], mask: NDArray | None) -> Source:
    """Return a source whose scans are layers × nodes, with the effect first.

    The effect is NaN wherever another layer lacks a value.
    """
    sources, names = [source, *(x.source for x in layers)], [x.files.request.layer for x in layers]
    stack = partial(_stacked, names, None if mask is None else mask.ravel("F"))

    def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
        each = zip(wanted, *(x.loaders(wanted) for x in sources), strict=True)
        return (partial(stack, layers[0].files.name_of(i), own) for i, *own in each)

    def read_task(i: int) -> ReadTask:
        tasks = [x.read_task(i) for x in sources if x.read_task]
        load = partial(stack, layers[0].files.name_of(i), [x.load for x in tasks])
        return ReadTask(tuple(file for x in tasks for file in x.files), load)

    are_files = all(x.read_task for x in sources)
    return replace(source, loaders=loaders, read_task=read_task if are_files else None)


def effects_of(layered: Source) -> Source:
    """Return the source of the effects alone, which are missing where they are in `layered`."""

    def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
        return (partial(_first_layer, load) for load in layered.loaders(wanted))

    def read_task(i: int) -> ReadTask:
        assert layered.read_task
        task = layered.read_task(i)
        return replace(task, load=partial(_first_layer, task.load))

    return replace(layered, loaders=loaders, read_task=layered.read_task and read_task)


def _first_layer(load: Loader) -> NDArray:
    return load()[0]


def _stacked(names: list[str], mask: NDArray | None, file: str, loaders: list[Loader]) -> NDArray:
    """`file` is that of the first layer, which holds the variances if there are any."""
    layers = {name: load() for name, load in zip([EFFECT, *names], loaders, strict=True)}
    if VARIANCE in layers:
        _check_variances(file, layers[EFFECT], layers[VARIANCE], mask)
    return np.array(list((layers | {EFFECT: where_all_known(layers)}).values()))


def _check_variances(file: str, effects: NDArray, variances: NDArray, mask: NDArray | None) -> None:
    where = "" if mask is None else " inside the mask"
    if mask is not None:
        effects, variances = effects[mask], variances[mask]
    if (is_negative := variances < 0).any():
        signs = np.sign(effects) * np.sign(variances)
        advice = "If interpolation left them, set them to 0. Or are effects and variances swapped?"
        if np.sum(signs > 0) > SAME_SIGN * np.sum(np.abs(signs) > 0):
            advice = (
                "It has the signs of the effect, as a t map does. The variance is (effect / t)²."
            )
        raise InputError(
            f"{file} has {count(int(is_negative.sum()), 'negative value')}{where}, down to "
            f"{variances[is_negative].min():.3g}, but a variance is never negative.\n{advice}"
        )
    if not (variances > 0).any():
        raise InputError(
            f"{file} has no positive variance{where}.\nMake it again, or leave the scan out."
        )
