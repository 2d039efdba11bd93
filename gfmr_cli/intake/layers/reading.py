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
from gfmr_cli.spaces.base import Loader, OutcomeInput, OutcomeKind, ReadTask, Source, shape_text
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
        partners = {**outcomes.partners, **files.hemispheres}
        if outcomes.store and ahead:  # Its blank scan stands for them.
            blank = outcomes.store.geometry.blank
            ahead, partners = [blank.files[0]] * len(ahead), {**partners, **blank.partners}
        given = OutcomeInput([*ahead, *own], None, partners)
        source: Source | None
        if files.store:
            source, ahead, own = _from_store(files, kind, outcomes, errors), [], files.store.files
        else:
            source = kind.open(given, errors, SILENT)
        if not source or len(errors.messages) > n_errors:
            if split_volume(given.files[0])[1] and not split_volume(own[0])[1]:
                del errors.messages[n_errors + 1 :]  # They would hide the remedy.
                errors.add(
                    f"To take one volume of each {request.noun}, write file[N]. --volume applies "
                    "only to the images."
                )
            return None
        if not source.space.is_like(space):
            raise InputError(
                f"{own[0]} is not on the grid of the images. It is "
                f"{shape_text(source.space.shape)}, and the images are {shape_text(space.shape)}. "
                "The orientation and the origin must agree too.\n"
                "Resample it to the same grid."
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
                f"{count(len(outcomes.names), 'image')}.\n"
                "The stack needs one for each image, in the same order."
            )
        return cls(files, source)


def _from_store(
    files: LayerFiles, kind: OutcomeKind, outcomes: Outcomes, errors: InputErrors
) -> Source:
    """Open a layer's own store, which must have every node that the images have."""
    store, option = files.store, files.request.option
    assert store and outcomes.source
    if store.manifest.kind != kind.name:
        raise InputError(
            f"The store {store.folder}, which {option} names, holds no {kind.plural_name()}."
        )
    if store.manifest.options["zero_is_missing"]:
        raise InputError(
            f"The store {store.folder}, which {option} names, was packed with --zero-is-missing. "
            "That option applies only to the images.\n"
            "Pack the store again without it."
        )
    source = store.source([kind], {"downsample": getattr(kind, "downsample", 1)}, errors, SILENT)
    own, needed = source.mask, outcomes.source.mask
    is_alike = source.space.shape == outcomes.source.space.shape
    if is_alike and own is not None and (needed is None or (needed > own).any()):
        raise InputError(
            f"The store {store.folder}, which {option} names, was packed with a mask that lacks "
            f"some of the images' {kind.node_nouns[1]}.\n"
            "Pack both stores with the same --mask, or pack this one without a mask."
        )
    return source


def with_layers(source: Source, layers: Sequence[OpenLayer], mask: NDArray | None) -> Source:
    """Return a source whose scans are layers × nodes, with the effect first.

    The effect is NaN wherever another layer lacks a value.
    """
    sources, names = [source, *(x.source for x in layers)], [x.files.request.layer for x in layers]
    stack = partial(_LayeredLoader, names, None if mask is None else mask.ravel("F"))

    def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
        each = zip(wanted, *(x.loaders(wanted) for x in sources), strict=True)
        return (stack(layers[0].files.name_of(i), own) for i, *own in each)

    def read_task(i: int) -> ReadTask:
        tasks = [x.read_task(i) for x in sources if x.read_task]
        load = stack(layers[0].files.name_of(i), [x.load for x in tasks])
        return ReadTask(tuple(file for x in tasks for file in x.files), load)

    are_files = all(x.read_task for x in sources)
    return replace(source, loaders=loaders, read_task=read_task if are_files else None)


def effects_of(layered: Source) -> Source:
    """Return the source of the effects alone, which are missing where they are in `layered`."""

    def loaders(wanted: Sequence[int]) -> Iterator[Loader]:
        return map(_FirstLayer, layered.loaders(wanted))

    def read_task(i: int) -> ReadTask:
        assert layered.read_task
        task = layered.read_task(i)
        return replace(task, load=_FirstLayer(task.load))

    return replace(layered, loaders=loaders, read_task=layered.read_task and read_task)


@dataclass(eq=False)
class _FirstLayer:
    load: Loader

    def __call__(self) -> NDArray:
        return self.load()[0]

    @property
    def checksums(self) -> Sequence[str]:
        return getattr(self.load, "checksums", ())[:1]


@dataclass(eq=False)
class _LayeredLoader:
    names: list[str]
    mask: NDArray | None
    file: str  # of the first layer, which holds the variances if there are any
    loaders: list[Loader]
    checksums: Sequence[str] = ()  # those that a store knows, of layers that stay as they were read

    def __call__(self) -> NDArray:
        layers = {x: load() for x, load in zip([EFFECT, *self.names], self.loaders, strict=True)}
        if VARIANCE in layers:
            _check_variances(self.file, layers[EFFECT], layers[VARIANCE], self.mask)
        rows = list((layers | {EFFECT: where_all_known(layers)}).values())
        stacked = np.array(rows)
        self.checksums = [
            getattr(load, "checksums", [""])[0] * (row is read and row.dtype == stacked.dtype)
            for load, read, row in zip(self.loaders, layers.values(), rows, strict=True)
        ]
        return stacked


def _check_variances(file: str, effects: NDArray, variances: NDArray, mask: NDArray | None) -> None:
    where = "" if mask is None else " inside the mask"
    if mask is not None:
        effects, variances = effects[mask], variances[mask]
    if (is_negative := variances < 0).any():
        signs = np.sign(effects) * np.sign(variances)
        advice = (
            "If interpolation caused the negative values, set them to 0. Otherwise check that the "
            "effects and the variances are not swapped."
        )
        if np.sum(signs > 0) > SAME_SIGN * np.sum(np.abs(signs) > 0):
            advice = (
                "The file has the same signs as the effect, as a t map does. If it is a t map, "
                "compute the variance as (effect / t)²."
            )
        raise InputError(
            f"{file} has {count(int(is_negative.sum()), 'negative value')}{where}, down to "
            f"{variances[is_negative].min():.3g}, but a variance is never negative.\n{advice}"
        )
    if not (variances > 0).any():
        raise InputError(
            f"{file} has no positive variance{where}.\nCheck that file, or leave the scan out."
        )
