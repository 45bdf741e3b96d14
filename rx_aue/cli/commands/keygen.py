import click

from rx_aue.cli.base import FILE, Params, subcommand
from rx_aue.transport.keys import make_keys


@subcommand(click.Argument(["name"], type=FILE))
def command(params: Params) -> None:
    """Make a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep.

    \b
    rx-aue keygen keys/receiver
    """
    click.echo("\n".join(make_keys(params["name"])))
