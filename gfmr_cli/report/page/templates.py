"""The page's templates. Once compiled, they are kept where Python keeps this package's bytecode."""

import sys
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path

import jinja2
from jinja2.bccache import Bucket

from gfmr_cli import __version__


class _Bytecode(jinja2.FileSystemBytecodeCache):
    """A folder that cannot be written, or a damaged file, only costs the time to compile."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def environment() -> jinja2.Environment:
    versions = f"gfmr-{__version__}.jinja-{jinja2.__version__}.{sys.implementation.cache_tag}"
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        bytecode_cache=_Bytecode(str(Path(cache_from_source(__file__)).parent), f"%s.{versions}"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        optimized=False,  # It would store a filter's result, which may depend on the study.
        trim_blocks=True,
        lstrip_blocks=True,
    )
