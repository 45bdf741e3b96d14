import json
import sys
import time
from collections.abc import Iterator
from typing import Any

from rich.live import Live

from rx_aue.cli.base import Params, current_stop, option, subcommand
from rx_aue.cli.flags import network as net
from rx_aue.cli.views.monitor import render
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT, EstimateSubscriber
from rx_aue.errors import check_number
from rx_aue.services.watch import HISTORY_POINTS, Watch
from rx_aue.transport.network import TICK_S

_WIDEST = 500  # columns of history


@subcommand(
    *net.input_options("A receiver's output. Repeatable.", DEFAULT_ESTIMATES_ENDPOINT, many=True),
    option("interval", "Seconds between updates.  [default: 0.25, or 1 when piped]", float),
    *net.KEYS,
)
def command(params: Params) -> None:
    """Show how many users are on, and who. Piped, it prints a JSON line at each update.

    It watches receivers, combiners and detectors. A trim is the dB to add to that transmitter's
    gain, so that the schemes that count by power take it for one user.

    Lost and shed frames are the receiver's own counts. Missed frames are the gaps seen here,
    which include those.
    """
    interval_s, on_terminal = params["interval"], sys.stdout.isatty()
    if interval_s is None:
        interval_s = 0.25 if on_terminal else 1.0
    check_number("interval", interval_s, 0.01)
    with EstimateSubscriber(
        params["input"], params["stream"], bind=params["input_bind"], keys=net.keys_from(params)
    ) as subscriber:
        snapshots = _snapshots(subscriber, interval_s, _WIDEST if on_terminal else HISTORY_POINTS)
        if not on_terminal:
            for snapshot in snapshots:
                print(json.dumps(snapshot), flush=True)
            return
        with Live(auto_refresh=False) as live:
            for snapshot in snapshots:
                ascii_only = live.console.options.ascii_only
                screen = render(snapshot, *live.console.size, ascii_only=ascii_only)
                live.update(screen, refresh=True)


def _snapshots(
    subscriber: EstimateSubscriber, interval_s: float, points: int
) -> Iterator[dict[str, Any]]:
    watch, stop = Watch(subscriber, points), current_stop()
    due = time.monotonic() + interval_s
    while not stop.requested:
        if estimates := subscriber.receive(min(TICK_S, max(due - time.monotonic(), 0))):
            watch.add(estimates)
        if (now := time.monotonic()) >= due:
            due = max(due + interval_s, now)  # at a steady pace, since each is a point in time
            yield watch.snapshot()
