"""One look for every command's --help."""

import re
from collections import defaultdict

import click

_METAVARS = ((click.Path, "FILE"), (click.types.IntParamType, "N"), (click.types.FloatParamType, "X"))


class Command(click.Command):
    """Lists its own options first, and then each `options.group` under its title."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Options=[])
        for option in (parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option)):
            usual = (name for kind, name in _METAVARS if isinstance(option.type, kind))
            option.metavar = option.metavar or next(usual, None)
            if record := option.get_help_record(ctx):
                text = re.sub(r"(?<=\d)\.0(?=[];])", "", record[1])  # a default of 70, not 70.0
                sections[getattr(option, "section", "Options")].append((record[0], text))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
