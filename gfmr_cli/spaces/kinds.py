"""The registry of the kinds of outcome."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields

from gfmr_cli.errors import InputError, listing
from gfmr_cli.options import DEFAULTS, OptionValues, flag
from gfmr_cli.spaces.base import OutcomeInput, OutcomeKind
from gfmr_cli.spaces.cifti import kinds as cifti
from gfmr_cli.spaces.curve import curves, regions
from gfmr_cli.spaces.surface import bilateral, surfaces
from gfmr_cli.spaces.volume import volumes

# From the general to the particular: the last kind that accepts the input reads it.
KINDS: list[type[OutcomeKind]] = [
    volumes.Volumes,
    surfaces.Surfaces,
    bilateral.Bilateral,
    cifti.DenseCifti,
    cifti.ParcellatedCifti,
    curves.Curves,
    regions.RegionTables,
]


def kind_for(outcomes: OutcomeInput, kinds: Sequence[OutcomeKind]) -> OutcomeKind:
    """Return the kind that reads these outcomes. `kinds` has an instance of each of `KINDS`."""
    return next(kind for kind in reversed(kinds) if kind.accepts(outcomes))


def kind_named(name: str) -> type[OutcomeKind]:
    for kind in KINDS:
        if kind.name == name:
            return kind
    raise InputError(
        f"This version of gfmr does not know the kind of outcome '{name}'.\nUpgrade gfmr."
    )


def extension_pattern() -> str:
    """Return a regular expression for any extension that some kind reads, without its dot."""
    return "|".join(extension for kind in KINDS for extension in kind.extensions)


def refuse_other_kinds_options(kind: OutcomeKind, options: OptionValues) -> None:
    users = defaultdict(list)
    for other in KINDS:
        for option in fields(other):
            users[option.name].append(other.plural_name())
    misplaced = [
        f"{flag(name)} is for {' and '.join(filter(None, (', '.join(kinds[:-1]), kinds[-1])))}"
        for name, kinds in users.items()
        if kind.plural_name() not in kinds and options[name] != DEFAULTS[name]
    ]
    if misplaced:
        raise InputError(f"{listing(misplaced)}, but the input is {kind.plural_name()}.")
