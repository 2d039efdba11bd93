"""Command-line flags, made from the declarations in `options`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from click.shell_completion import CompletionItem

from gfmr_cli.cli.completion import complete_path, completer
from gfmr_cli.cli.console import Console, json_request
from gfmr_cli.options import PATHS, SPECS, SWITCH, OptionSpec, checked, flag

GivenOptions = dict[str, Any]  # the options that the user set, by flag or in a config file
# A repeated flag takes its last value, though a user may expect these to add up.
_JOINED_BY = {"--formula": "+", "--confounds": "+", "--where": "and"}


class _Command(click.Command):
    leading: Sequence[str] = ()  # the options that its help shows first
    specs: Mapping[str, OptionSpec] = SPECS

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Collect every path after --images or --variances, which a glob may expand to thousands.

        click has no option that takes a variable number of values.
        """
        names = (str(x.name) for x in self.params if x.name in self.specs)
        greedy = {flag(name): name for name in names if self.specs[name].kind is PATHS}
        rest, paths, collecting = [], ctx.meta.setdefault("paths", {}), None
        for word in args:
            if collecting and not word.startswith("-"):
                paths[collecting].append(word)
            elif collecting := greedy.get(word.partition("=")[0]):
                paths.setdefault(collecting, []).extend(filter(None, [word.partition("=")[2]]))
            else:
                rest.append(word)
        ctx.meta["is_collecting"] = bool(collecting)
        if ctx.resilient_parsing:  # The line is being completed, and is not yet whole.
            return super().parse_args(ctx, rest)
        for name in (name for name in paths if not paths[name]):
            raise click.UsageError(f"{flag(name)} needs at least one path.", ctx)
        flags = Counter(word.partition("=")[0] for word in rest)
        ctx.meta["repeated"] = [x for x in _JOINED_BY if flags[x] > 1]
        for word, _, extra in zip(rest, rest[1:], rest[2:], strict=False):
            if word == "--image-confound" and not extra.startswith("-"):
                raise click.UsageError(f'Quote the glob after {word}, as in "grey/*.nii.gz".', ctx)
        return super().parse_args(ctx, rest)

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        if ctx.meta["is_collecting"] and not incomplete.startswith("-"):
            return complete_path(ctx, None, incomplete)
        return super().shell_complete(ctx, incomplete)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = {str(x.name): x for x in self.get_params(ctx) if isinstance(x, click.Option)}
        sections = {"Main options": [flags.pop(name) for name in self.leading]}
        for name, param in flags.items():
            title = self.specs[name].section if name in self.specs else "Run"
            sections.setdefault(title, []).append(param)
        for title, params in sections.items():
            if records := list(filter(None, (param.get_help_record(ctx) for param in params))):
                with formatter.section(title):
                    formatter.write_dl(records, col_max=26)


def command(
    *arguments: click.Argument, leading: Sequence[str] = (), specs: Mapping[str, OptionSpec] = SPECS
) -> Callable[[Callable[..., None]], click.Command]:
    """Return a decorator that turns a function of the `GivenOptions` into a click command.

    The command's help shows the function's docstring, the `leading` options, and then the other
    options by section. Every command takes --json, which the function finds in `json_request`.
    """
    own, specs = specs, {**specs, "json": SPECS["json"]}

    def decorate(function: Callable[..., None]) -> click.Command:
        def callback(config: str | None, **values: Any) -> None:
            ctx = click.get_current_context()
            given: GivenOptions = {}
            if config:
                from gfmr_cli.workflows.config import read_config

                given = read_config(Path(config), specs)
            if ctx.get_parameter_source("json") is not ParameterSource.COMMANDLINE:
                json_request().is_wanted |= given.get("json", False)
            for name, value in values.items():
                if name in specs and ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE:
                    given[name] = checked(name, value, flag(name), specs)
            for name, paths in ctx.meta["paths"].items():
                given[name] = checked(name, paths, flag(name))
            for repeated in ctx.meta["repeated"]:
                Console(quiet=True).notice(
                    f"{repeated} is given more than once, and only the last is used. To use them "
                    f'all, write one {repeated} "A {_JOINED_BY[repeated]} B".'
                )
            given = {name: value for name, value in given.items() if name in own}
            function(given, *(values[str(argument.name)] for argument in arguments))

        names = (x for x in specs if function.__name__ in specs[x].commands or x == "json")
        flags = [_flag(name, specs[name]) for name in names]
        config = click.Option(
            ["--config"],
            metavar="FILE",
            help="A TOML file of options. Flags override it.",
            shell_complete=complete_path,
        )
        params = [*arguments, *flags, config]
        built = _Command(function.__name__, callback=callback, params=params, help=function.__doc__)
        built.leading, built.specs = leading, specs
        return built

    return decorate


def _flag(name: str, spec: OptionSpec) -> click.Option:
    kind, text, default = spec.kind, spec.help, spec.default
    if kind is SWITCH:
        return _Switch([f"{flag(name)}/{flag('no_' + name)}"], default=default, help=text)
    text += f" [{spec.shown_default}]" * bool(spec.shown_default)
    return click.Option(
        [flag(name)],
        metavar=kind.metavar,
        multiple=kind.repeats,
        help=text,
        shell_complete=completer(name, spec),
    )


class _Switch(click.Option):
    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        """Show the --no- form only for a switch that is on by default.

        The form exists for every switch, so that a flag can override a config file.
        """
        if self.default:
            return " / ".join(self.opts + self.secondary_opts), f"{self.help} [on]"
        return self.opts[0], self.help or ""
