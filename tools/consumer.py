"""An example consumer: prints the latest count in each message from a receiver."""

import contextlib

import click

from rx_aue import EstimateSubscriber


@click.command(help=__doc__)
@click.argument("endpoints", nargs=-1)
def main(endpoints: tuple[str, ...]) -> None:
    with (
        contextlib.suppress(KeyboardInterrupt),
        EstimateSubscriber(endpoints or "tcp://127.0.0.1:5556") as subscriber,
    ):
        for estimates in subscriber:
            if estimates.gap:
                click.echo(f"{estimates.stream!r}: missed {estimates.gap} frames", err=True)
            counts = " ".join(f"{scheme}={k[-1]}" for scheme, k in estimates.k.items())
            frame = estimates.seq + len(estimates) - 1
            click.echo(
                f"{estimates.stream!r} {frame} {counts if estimates.valid[-1] else 'invalid'}"
            )


if __name__ == "__main__":
    main()
