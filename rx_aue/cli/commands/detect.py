import json
import logging
import signal
import zipfile
from collections.abc import Sequence
from pathlib import Path

import click
from numpy.typing import ArrayLike

from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.cli.base import FILE, Params, current_stop, option, progress_bar, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT
from rx_aue.detection.detector import UNEXPLAINED, Detection, Detector
from rx_aue.detection.hints import count_hints
from rx_aue.detection.signatures import check_preambles
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.estimator import Estimator
from rx_aue.faults import HealthLog
from rx_aue.formats.recordings.npy import load_arrays
from rx_aue.formats.recordings.pipe import is_pipe
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.wire.detections import detection_fields
from rx_aue.formats.wire.estimates import estimate_topics
from rx_aue.formats.wire.frames import NativeDecoder
from rx_aue.services.detector.service import LiveDetector
from rx_aue.simulation.scenario import Scenario
from rx_aue.transport.inlet import ESTIMATES_QUEUE_MESSAGES, Inlet
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)


@subcommand(
    click.Argument(["files"], nargs=-1, type=FILE, metavar="[FILE]..."),
    *detection_flags.THRESHOLD,
    *section("Detection", detection_flags.POPULATION),
    *detection_flags.SIGNATURES,
    *chain_flags.ESTIMATOR,
    *chain_flags.CFO_HZ,
    *file_flags.FILES,
    *section(
        file_flags.FILES[0].section,
        option("per-antenna", "The files are the antennas of one recording, in order.", bool),
    ),
    *chain_flags.FRAMING,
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
    """Find which users are active, in a FILE, or live behind a receiver without one.

    FILE is a recording in which the signatures follow the pilots, or a .npz with the arrays pilots
    (frames, 2, M), preambles (frames, L, M) and signatures (L, N); long symbols have an axis P
    before M. It gives a JSON line a frame. For preambles that come ready cut, with P = 1,
    --pilot-spacing counts the symbols between the two pilot samples. Offsets are searched within
    --cfo-max of the one that the users share, or everywhere without it. Live, the noise variance
    and user power default to the receiver's.

    \b
    rx-aue detect frames.npz --noise-var 0.1 --cfo-max 0.15
    rx-aue detect capture.sigmf-meta --signatures users.npy --config bench.toml
    rx-aue detect --cfo-max 0.15
    """
    if not (paths := params["files"]):
        _detect_live(params)
        return
    # Unlike a service, a file that is cut short has not succeeded.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if len(paths) == 1 and not is_pipe(paths[0]) and _holds_arrays(paths[0]):
        _detect_arrays(paths[0], params)
    else:
        _detect_recording(paths, params)


def _holds_arrays(path: Path) -> bool:
    """Whether it is a .npz, by any name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return path.suffix.lower() == ".npz" or "preambles.npy" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):
        return path.suffix.lower() == ".npz"


def _signatures(params: Params) -> Samples:
    population = Scenario(population=params["population"], users=0).total_users
    return detection_flags.signatures_from(params, population)


def _ready_made_chain(params: Params) -> Chain:
    """For preambles that are cut already. A settings file may still say how, for the receiver."""
    unframed = ("preamble_length", "period", "offset", "pilot_tag", "silence", "pilot_length")
    flags = {**params, **dict.fromkeys(unframed)}
    flags["pilot_spacing"] = params["pilot_spacing"] or params["pilot_length"]
    if params["cfo_max_hz"] is not None and params["sample_rate"] is None:
        log.warning("--cfo-max-hz needs --sample-rate here, so every offset is searched")
        flags["cfo_max_hz"] = None
    return Chain.from_flags(flags).fitted()


def _detector(signatures: ArrayLike, chain: Chain, params: Params) -> Detector:
    spacing = chain.framing.spacing
    return Detector(
        signatures, chain.settings, threshold=params["threshold"], pilot_spacing=spacing
    )


def _detect_arrays(path: Path, params: Params) -> None:
    chain = _ready_made_chain(params)
    pilots, preambles = load_arrays(path, ["pilots", "preambles"])
    (signatures,) = load_arrays(params["signatures"] or path, ["signatures"])
    check_preambles(preambles.shape, signatures.shape)
    if pilots.shape != (len(preambles), 2, *preambles.shape[2:]):
        raise InputError(
            f"pilots have shape {pilots.shape} and preambles {preambles.shape}, but they must be "
            "(frames, 2, M) and (frames, L, M) with the same frames and M, and any P before M"
        )
    detector, estimator = _detector(signatures, chain, params), Estimator(chain.settings)
    health_log = HealthLog(log.warning)
    with progress_bar("Detecting", len(pilots)) as advance:
        for seq, preamble in enumerate(preambles):
            estimates = estimator.update(pilots[seq : seq + 1])
            _print(estimates, detector.detect(preamble, *count_hints(estimates)), health_log)
            advance(1)


def _detect_recording(paths: Sequence[Path], params: Params) -> None:
    signatures = _signatures(params)
    opened = RecordedChain(
        Chain.from_flags({**params, "preamble_length": len(signatures)}),
        Recording(paths, file_flags.layout_from(params)),
    )
    if not opened.chain.knows_noise:
        raise SettingsError("detection needs `noise_var`, `silence` or `calibration`")
    detector, counter = _detector(signatures, opened.chain, params), opened.chain.counter()
    health_log = HealthLog(log.warning)
    with progress_bar("Detecting", opened.recording.source.times) as advance:
        # One at a time, as the live receiver takes them, so that the two agree.
        for frame in (part for batch in opened.batches(advance) for part in batch.split(1)):
            for estimates in counter.count(frame):
                assert estimates.preambles is not None
                (preamble,), (hint,) = estimates.preambles, count_hints(estimates)
                _print(estimates, detector.detect(preamble, hint, corrected=True), health_log)


def _print(estimates: Estimates, detection: Detection | None, health_log: HealthLog) -> None:
    health_log.note(estimates.findings)
    if detection and detection.unexplained and not estimates.findings:
        health_log.note([UNEXPLAINED])
    print(json.dumps(detection_fields(estimates.seq, detection, estimates.health)))


def _detect_live(params: Params) -> None:
    chain = _ready_made_chain(params)
    detector = _detector(_signatures(params), chain, params)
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
            calibrated=chain.settings.calibration is not None,
            max_latency_s=max_latency_s,
        )
        net.run_service(service, params)
