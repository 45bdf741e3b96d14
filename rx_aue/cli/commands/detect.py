import json
import signal
from pathlib import Path

import click
from numpy.typing import ArrayLike

from rx_aue.chain.description import Chain
from rx_aue.cli.base import FILE, Params, current_stop, option, progress_bar, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT
from rx_aue.detection.detector import Detector, count_hints
from rx_aue.detection.signatures import check_preambles
from rx_aue.errors import InputError
from rx_aue.estimation.estimator import Estimator
from rx_aue.estimation.settings import Settings
from rx_aue.formats.recordings.npy import load_arrays
from rx_aue.formats.wire.detections import detection_fields
from rx_aue.formats.wire.estimates import estimate_topics
from rx_aue.formats.wire.frames import NativeDecoder
from rx_aue.services.detector.service import LiveDetector
from rx_aue.simulation.scenario import Scenario
from rx_aue.transport.inlet import ESTIMATES_QUEUE_MESSAGES, Inlet
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet


@subcommand(
    click.Argument(["file"], required=False, type=FILE),
    *detection_flags.THRESHOLD,
    *section(
        "Detection",
        option("pilot-spacing", "Symbols between the two pilot samples.", int, 1),
        detection_flags.POPULATION,
    ),
    *detection_flags.SIGNATURES,
    *chain_flags.ESTIMATOR,
    *net.input_options("Live: the receiver's output.", DEFAULT_ESTIMATES_ENDPOINT, many=False),
    *section(
        "Sockets",
        option(
            "preambles",
            "Live: where preambles come from.",
            str,
            net.DEFAULT_PREAMBLES_ENDPOINT,
            metavar="ENDPOINT",
        ),
    ),
    *net.output_options("Live: where detections go.", net.DEFAULT_DETECTIONS_ENDPOINT),
    *section(
        "Operation",
        option("max-latency", "Seconds to wait for a frame's other half, or its turn.", float, 1.0),
        option("lossless", "Never shed: wait for a consumer, and push back on the senders.", bool),
    ),
    *net.METRICS,
    *net.KEYS,
    *net.PLAIN_INPUT,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Find which users are active, in a .npz FILE, or live behind a receiver without one.

    FILE holds pilots (frames, 2, M), preambles (frames, L, M) and signatures (L, N), and gives a
    JSON line a frame. Offsets are searched within --cfo-max, or everywhere without it. Live, the
    noise variance and user power default to the receiver's.

    \b
    rx-aue detect frames.npz --noise-var 0.1 --cfo-max 0.15
    rx-aue detect --cfo-max 0.15
    """
    settings = Chain.from_flags({**params, "preamble_length": 0}).settings
    if params["file"]:
        _detect_file(params["file"], settings, params)
    else:
        _detect_live(settings, params)


def _detector(signatures: ArrayLike, settings: Settings, params: Params) -> Detector:
    return Detector(
        signatures, settings, threshold=params["threshold"], pilot_spacing=params["pilot_spacing"]
    )


def _detect_file(path: Path, settings: Settings, params: Params) -> None:
    # Unlike a service, a file that is cut short has not succeeded.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    pilots, preambles = load_arrays(path, ["pilots", "preambles"])
    (signatures,) = load_arrays(params["signatures"] or path, ["signatures"])
    check_preambles(preambles.shape, signatures.shape)
    if pilots.shape != (len(preambles), 2, preambles.shape[2]):
        raise InputError(
            f"pilots have shape {pilots.shape} and preambles {preambles.shape}, but they must be "
            "(frames, 2, M) and (frames, L, M) with the same frames and M"
        )
    detector = _detector(signatures, settings, params)
    hints = count_hints(Estimator(settings).update(pilots))
    with progress_bar("Detecting", len(hints)) as advance:
        for seq, (preamble, hint) in enumerate(zip(preambles, hints, strict=True)):
            print(json.dumps(detection_fields(seq, detector.detect(preamble, hint))))
            advance(1)


def _detect_live(settings: Settings, params: Params) -> None:
    population = Scenario(population=params["population"], users=0).total_users
    detector = _detector(detection_flags.signatures_from(params, population), settings, params)
    max_latency_s, streams = net.max_latency_from(params), params["stream"]
    (estimates,) = net.input_endpoints(params)
    preambles = Endpoint(params["preambles"], estimates.bind, 1, estimates.plain)
    with Network(net.keys_from(params)) as network:
        outlet = Outlet(network, net.output_endpoint(params, 2), lossless=params["lossless"])
        service = LiveDetector(
            detector,
            Inlet(
                network,
                estimates,
                estimate_topics(streams),
                queue_messages=ESTIMATES_QUEUE_MESSAGES,
            ),
            Inlet(network, preambles, NativeDecoder(streams).topics),
            outlet,
            current_stop(),
            wanted=streams,
            calibrated=settings.calibration is not None,
            max_latency_s=max_latency_s,
        )
        net.run_service(service, params)
