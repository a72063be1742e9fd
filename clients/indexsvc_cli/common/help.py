"""One look for every command's --help."""

import re
from collections import defaultdict
from typing import Any

import click

_METAVARS = ((click.Path, "FILE"), (click.types.IntParamType, "N"), (click.types.FloatParamType, "X"))


class Command(click.Command):
    """Lists its own options first, and then each `options.group` under its title.

    Args:
        common: The flags that most people need. They go before all the others, in this order.
    """

    def __init__(self, *arguments: Any, common: tuple[str, ...] = (), **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.common = common

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options, section by section."""
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Options=[])
        common = {}
        for option in (parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option)):
            usual = (name for kind, name in _METAVARS if isinstance(option.type, kind))
            option.metavar = option.metavar or next(usual, None)
            if record := option.get_help_record(ctx):
                flags, text = record
                text = re.sub(r"(?<=\d)\.0(?=[];])", "", text)  # a default of 70, not 70.0
                if option.opts[0] in self.common:
                    common[option.opts[0]] = flags, text
                else:
                    sections[getattr(option, "section", "Options")].append((flags, text))
        if common:
            sections = {
                "Common options": [common[flag] for flag in self.common],
                "Other options": sections.pop("Options"),
                **sections,
            }
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
