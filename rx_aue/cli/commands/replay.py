import logging
import signal
from collections.abc import Iterator

import click

from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.cli.base import FILE, Params, option, progress_bar, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags import network as net
from rx_aue.cli.flags.sending import send, sending_options
from rx_aue.faults import HealthLog
from rx_aue.formats.recordings.pipe import is_pipe
from rx_aue.formats.recordings.recording import Recording
from rx_aue.frontend.batch import Batch

log = logging.getLogger(__name__)


@subcommand(
    click.Argument(["files"], nargs=-1, required=True, type=FILE),
    *sending_options(None),
    *section(
        "Sending", option("live", "Drop frames instead of waiting for a slow receiver.", bool)
    ),
    *file_flags.FILES,
    *chain_flags.FRAMING,
    *net.KEYS,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Send a recording to a receiver. Several FILES are its antennas; - is standard input.

    The stream keeps the name that it was recorded under, or else is cell0. To lose nothing at
    any pace, run the receiver with --lossless.

    \b
    rx-aue replay capture --rate 5000
    """
    if any(map(is_pipe, params["files"])):  # a read that waits would never see a request to stop
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
    recording = Recording(params["files"], file_flags.layout_from(params))
    recorded = RecordedChain(Chain.from_flags(params), recording)
    health = HealthLog(lambda text: log.warning("%s", text))
    with progress_bar("Sending", recording.source.times) as advance:

        def steps(frames: int) -> Iterator[list[Batch]]:
            for batch in recorded.batches(advance):
                health.note(batch.findings)
                batch.stream = params["stream"] or batch.stream
                yield from ([part] for part in batch.standing_alone().split(frames))

        columns = recorded.chain.framing.pilot_length * recording.source.antennas
        send(params, steps, columns, lossless=not params["live"])
