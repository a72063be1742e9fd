"""`indexsvc status`"""

import datetime
import json

import click

from indexsvc.arrays import size_text
from indexsvc.wire.transport import DEFAULT_ADDRESS
from indexsvc_cli.common.console import print_table
from indexsvc_cli.common.help import Command
from indexsvc_cli.common.options import AccessOptions, access_options, json_option


@click.command(cls=Command)
@click.option("--server", metavar="HOST:PORT", default=DEFAULT_ADDRESS, show_default=True, help="The server to ask.")
@access_options
@json_option
def command(server: str, access: AccessOptions, as_json: bool) -> None:
    """Show a server's dictionaries, clients, load and limits."""
    with access.connect(server) as client:
        status = client.status()
    if as_json:
        click.echo(json.dumps(status, indent=2))
        return
    uptime, limits = datetime.timedelta(seconds=round(status["uptime_seconds"])), status["limits"]
    rows = [
        (
            "Server",
            f"{server}, indexsvc {status['version']}, up {uptime}, {size_text(status['resident_bytes'])} resident",
        )
    ]
    rows += [
        (
            "Dictionary",
            "{name}: {entries:,} entries, {default_mode} on the {device}, fingerprint {fingerprint:.12}".format(
                **served
            ),
        )
        for served in status["dictionaries"]
    ]
    load = "{patterns_per_second:,.0f} patterns a second, {queued_patterns:,} queued, {open_streams} streams open"
    totals = "{patterns:,} patterns in {batches:,} batches, {dropped_requests:,} requests dropped"
    rows += [("Load", load.format(**status)), ("So far", totals.format(**status))]
    rows += [
        (
            "Live client" if client["live"] else "Client",
            "{name}: {patterns:,} patterns, {queued_patterns:,} queued".format(**client),
        )
        for client in status["clients"]
    ]
    sizes = f"{limits['message_bytes'] >> 20} MiB and {limits['patterns']:,} patterns a request, k {limits['k']:,}"
    rows.append(
        ("Limits", f"{sizes}, {limits['streams']} streams, {limits['patterns_per_second']:,.0f} patterns a second each")
    )
    print_table(rows)
