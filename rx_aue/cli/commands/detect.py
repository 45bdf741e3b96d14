import json
import logging
import signal
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import click
from numpy.typing import ArrayLike

from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.chain.receiver import Receiver
from rx_aue.chain.recorded import Progress, RecordedChain
from rx_aue.cli.base import (
    FILE,
    Params,
    current_stop,
    is_typed,
    option,
    progress_bar,
    section,
    subcommand,
)
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT
from rx_aue.datatypes import CF32, CF64
from rx_aue.detection.detector import Detector, PreambleDetector
from rx_aue.detection.signatures import check_preambles
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.sums import as_frames, check_complex
from rx_aue.faults import UNEQUAL, HealthLog
from rx_aue.formats.recordings.npy import load_arrays
from rx_aue.formats.recordings.pipe import is_pipe
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.wire.detections import detection_fields
from rx_aue.formats.wire.estimates import estimate_topics
from rx_aue.formats.wire.frames import NativeDecoder
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.services.detector.service import LiveDetector
from rx_aue.simulation.scenario import Scenario
from rx_aue.transport.inlet import ESTIMATES_QUEUE_MESSAGES, Inlet
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)

_FRAMES_AT_ONCE = 16  # each takes milliseconds, and the lines should come steadily


@subcommand(
    click.Argument(["files"], nargs=-1, type=FILE, metavar="[FILE]..."),
    *detection_flags.IDENTIFY,
    *detection_flags.THRESHOLD,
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

    A FILE gives a JSON line for each frame. With --identify it is any recording, and users are
    known by the sequences in their pilots. Without, they are known by signatures that follow the
    pilots, in a recording or in a .npz with the arrays pilots (frames, 2, M), preambles
    (frames, L, M) and signatures (L, N). To identify users live, run receive --identify.

    \b
    rx-aue detect capture.cf32 --identify --antennas 1 --pilot-length 256 --population 8
    rx-aue detect capture.sigmf-meta --signatures users.npy --config bench.toml
    rx-aue detect frames.npz --noise-var 0.1 --cfo-max 0.15
    rx-aue detect --cfo-max 0.15
    """
    if not (paths := params["files"]):
        if params["identify"] and is_typed("identify"):
            raise SettingsError("give a file, or to identify users live, run receive --identify")
        _detect_live({**params, "identify": False})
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


def _detector(signatures: ArrayLike, chain: Chain, params: Params) -> PreambleDetector:
    spacing, threshold = chain.framing.spacing, params["threshold"]
    return PreambleDetector(
        Detector(signatures, chain.settings, threshold=threshold, pilot_spacing=spacing)
    )


def _detect_arrays(path: Path, params: Params) -> None:
    chain, detector = _ready_made_chain(params), None
    (pilots,) = load_arrays(path, ["pilots"])
    batch = Batch(DEFAULT_STREAM, 0, as_frames(pilots), CF32 if pilots.itemsize == 8 else CF64)
    if not chain.identify:
        (preambles,) = load_arrays(path, ["preambles"])
        (signatures,) = load_arrays(params["signatures"] or path, ["signatures"])
        check_preambles(preambles.shape, signatures.shape)
        if pilots.shape != (len(preambles), 2, *preambles.shape[2:]):
            raise InputError(
                f"pilots have shape {pilots.shape} and preambles {preambles.shape}, but they must "
                "be (frames, 2, M) and (frames, L, M) with the same frames and M, and any P "
                "before M"
            )
        check_complex(preambles.dtype)
        batch.preambles = preambles.reshape(*preambles.shape[:2], *batch.frames.shape[2:])
        detector = _detector(signatures, chain, params)
    with progress_bar("Detecting", len(batch.frames)) as advance:
        _print_detections(Receiver(chain, preamble_detector=detector), [batch], advance)


def _detect_recording(paths: Sequence[Path], params: Params) -> None:
    signatures = None if params["identify"] else _signatures(params)
    opened = RecordedChain(
        Chain.from_flags(
            {**params, "preamble_length": 0 if signatures is None else len(signatures)}
        ),
        Recording(paths, file_flags.layout_from(params)),
    )
    if signatures is not None and not opened.chain.knows_noise:
        raise SettingsError(
            "detection by signatures needs `noise_var`, `silence` or `calibration`; for users "
            "that send only their pilots, give `identify`"
        )
    detector = None if signatures is None else _detector(signatures, opened.chain, params)
    receiver = opened.receiver(detector)
    with progress_bar("Detecting", opened.recording.source.times) as advance:
        _print_detections(receiver, opened.batches(advance, receiver))


def _print_detections(
    receiver: Receiver, batches: Iterable[Batch], progress: Progress = lambda frames: None
) -> None:
    health_log = HealthLog(log.warning)
    for batch in (part for whole in batches for part in whole.split(_FRAMES_AT_ONCE)):
        for estimates in receiver.count(batch):
            # No count by power is printed, so it does not matter that it would differ.
            health_log.note(each for each in estimates.findings if each.code != UNEQUAL)
        for detected in receiver.take_detected():
            print(json.dumps(detection_fields(*detected)))
        progress(len(batch.frames))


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
