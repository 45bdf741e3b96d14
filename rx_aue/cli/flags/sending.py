"""What `transmit` and `replay` share: their flags, and opening, pacing and closing the output."""

import logging
import math
from collections.abc import Callable, Iterable

from rx_aue.cli.base import Option, Params, current_stop, option, section
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_FRAMES_ENDPOINT
from rx_aue.errors import RxAueError, check_integer, check_number
from rx_aue.formats.wire import headers
from rx_aue.services import sender
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)


def sending_options(stream_default: str | None) -> list[Option]:
    return [
        *net.output_options("Where frames go.", DEFAULT_FRAMES_ENDPOINT),
        *section(
            "Sending",
            option("stream", "The stream's name.", str, stream_default, metavar="NAME"),
            option("rate", "Frames a second, or 0 for as fast as possible.", float, 1000),
            option("batch", "Frames in a message.  [default: 10 ms of them]", int),
        ),
    ]


def send(
    params: Params,
    steps: Callable[[int], Iterable[sender.Step]],
    antennas: int,
    *,
    lossless: bool,
    preambles: tuple[str, int] | None = None,
) -> None:
    """`steps` gets the frames in a message. `preambles` is their endpoint and length."""
    check_number("rate", params["rate"], 0)
    headers.stream_name((params["stream"] or "").encode())
    frames = params["batch"]
    if frames is None:
        frames = sender.frames_per_message(
            params["rate"], antennas * (preambles[1] if preambles else 1)
        )
    check_integer("batch", frames, 1, 2**16)
    outputs = {"output": (net.output_endpoint(params), 2)}
    if preambles:
        outputs["preambles"] = Endpoint(preambles[0], not params["output_connect"], 1), preambles[1]
    stop = current_stop()
    with Network(net.keys_from(params)) as network:
        outlets = {
            role: Outlet(
                network,
                endpoint,
                lossless=lossless,
                queue_messages=sender.queue_messages(frames * symbols * antennas),
            )
            for role, (endpoint, symbols) in outputs.items()
        }
        net.announce(params, {role: outlet.address for role, outlet in outlets.items()})
        sent = sender.send_paced(
            steps(frames),
            list(outlets.values()),
            params["rate"],
            stop,
            timestamps=params.get("timestamps", False),
        )
        try:
            for outlet in outlets.values():
                outlet.finish(math.inf, lambda: not stop.requested)
        except (TimeoutError, RxAueError) as error:
            if not stop.requested:
                raise
            log.warning("stopped: %s", error)
            return
        network.close(0 if stop.requested or lossless else 2, stop)
    log.info("sent %d frames", sent)
