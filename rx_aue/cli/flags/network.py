"""The flags for sockets, keys and services, and the objects that they describe."""

import functools
import logging
from collections.abc import Mapping

from rx_aue.chain.description import Chain
from rx_aue.chain.files import file_layout
from rx_aue.chain.live import FramingDecoder, SampleDecoder
from rx_aue.chain.receiver import Receiver
from rx_aue.chain.spare_time import SpareTime
from rx_aue.cli import kernel_note
from rx_aue.cli.base import FILE, Option, Params, current_stop, is_typed, option, section
from rx_aue.cli.config import PIPE_FORMAT
from rx_aue.cli.flags.files import DATATYPE_HELP, SKIP_BYTES, datatype_from
from rx_aue.datatypes import CF32
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.formats.gnuradio.stream import STREAM_NAME, GnuRadioDecoder
from rx_aue.formats.recordings.pipe import STDIN, PipeDecoder, is_piped_input, name_of, open_pipe
from rx_aue.formats.wire.estimates import status_totals
from rx_aue.formats.wire.frames import Decoder, NativeDecoder
from rx_aue.frontend.framing import Framing
from rx_aue.limits import DEFAULT_MAX_STREAMS
from rx_aue.services.metrics import serve_metrics
from rx_aue.services.processes import report_to_parent
from rx_aue.services.service import Service
from rx_aue.services.streams import DEFAULT_STREAM_TIMEOUT_S
from rx_aue.transport.inlet import QUEUE_MESSAGES, AnyInlet, Inlet
from rx_aue.transport.keys import Keys
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet
from rx_aue.transport.pipe_inlet import PipeInlet
from rx_aue.transport.sample_inlet import SAMPLE_QUEUE_MESSAGES, BareSampleInlet, SampleInlet

log = logging.getLogger(__name__)

DEFAULT_PREAMBLES_ENDPOINT = "tcp://127.0.0.1:5557"
DEFAULT_DETECTIONS_ENDPOINT = "tcp://127.0.0.1:5558"


def input_options(text: str, default: str | None, *, many: bool) -> list[Option]:
    more = {"multiple": many, "metavar": "ENDPOINT", "required": default is None}
    return section(
        "Sockets",
        option("input", text, str, [default] if many and default else default, **more),
        option("input-bind", "Bind the input instead of connecting.", bool),
        option("stream", "Take only the streams so named.", multiple=True, metavar="NAME"),
    )


def output_options(text: str, default: str) -> list[Option]:
    return section(
        "Sockets",
        option("output", text, str, default, metavar="ENDPOINT"),
        option("output-connect", "Connect the output instead of binding.", bool),
    )


PDU_OUTPUT = section(
    "Sockets",
    option("pmt-output", "Also bind this, for a GNU Radio SUB Message Source.", metavar="ENDPOINT"),
)
GNURADIO_INPUT = section(
    "Samples from GNU Radio or a pipe",
    option(
        "input-format",
        "rx-aue's own messages, or a GNU Radio sink's.",
        ("native", "gnuradio"),
        "native",
    ),
    option("antennas", "M, the number of antennas. Their samples are interleaved.", int),
    option("tags", "The GNU Radio sink has Pass Tags on, which is best.", bool),
    option("topic", "The sink's filter key.", metavar="KEY"),
    option("pull", "The sink is a PUSH, not a PUB.", bool),
    option("datatype", DATATYPE_HELP, metavar="NAME"),
    option("vlen", "Complex samples in an item. With --tags it can be left out.", int),
    SKIP_BYTES,
)
KEYS = section(
    "Access",
    option("key", "This side's NAME.key_secret, from keygen. Turns CURVE on.", FILE),
    option(
        "allow", "To bind: a client's NAME.key, or a directory. Repeatable.", FILE, multiple=True
    ),
    option(
        "server-key", "To connect: the server's NAME.key; one, or one each.", FILE, multiple=True
    ),
)
PLAIN_INPUT = section("Access", option("plain-input", "Use the keys on the output only.", bool))
STREAM_LIMITS = section(
    "Operation",
    option("max-streams", "Refuse streams past this many.", int, DEFAULT_MAX_STREAMS),
    option(
        "stream-timeout", "Forget a stream idle for these seconds.", float, DEFAULT_STREAM_TIMEOUT_S
    ),
)
METRICS = section(
    "Operation", option("metrics", "Serve Prometheus metrics here.", metavar="[HOST:]PORT")
)
SUPERVISED = [Option(["--supervised"], is_flag=True, hidden=True)]
_GNURADIO_ONLY = ("antennas", "tags", "topic", "datatype", "vlen")
_SOCKET_ONLY = ("tags", "topic", "vlen", "pull", "input_bind")


def keys_from(params: Params) -> Keys | None:
    if params["key"]:
        return Keys(params["key"], allow=params["allow"], server_key=params["server_key"])
    if params["allow"] or params["server_key"]:
        raise SettingsError("`allow` and `server_key` need `key`; make one with rx-aue keygen")
    return None


def input_endpoints(params: Params) -> list[Endpoint]:
    addresses = [params["input"]] if isinstance(params["input"], str) else params["input"]
    for address in addresses:
        if "://" not in address and "input_format" in params and not is_piped_input(address):
            raise SettingsError(
                f"`input` {address!r} is not a ZeroMQ endpoint, such as tcp://127.0.0.1:5555, and "
                "no FIFO or file has that name"
            )
        if addresses.count(address) > 1 and not address.endswith("*"):
            raise SettingsError(f"`input` {address} is given twice")
    plain = params.get("plain_input", False) or params.get("input_format") == "gnuradio"
    return [Endpoint(a, params["input_bind"], index, plain) for index, a in enumerate(addresses)]


def output_endpoint(params: Params, connections_before: int = 0) -> Endpoint:
    return Endpoint(params["output"], not params["output_connect"], connections_before)


def pdu_outlet(network: Network, params: Params) -> Outlet | None:
    address = params["pmt_output"]
    return Outlet(network, Endpoint(address, bind=True, plain=True)) if address else None


def frame_inputs(
    network: Network, params: Params, chain: Chain, spare_time: SpareTime | None = None
) -> dict[AnyInlet, Decoder]:
    endpoints = input_endpoints(params)
    if params["input_format"] == "native":
        _check_native(params, chain.framing, endpoints)
        decoders = [NativeDecoder(params["stream"]) for _ in endpoints]
        return {
            _socket_inlet(network, params, endpoint, decoder.topics): decoder
            for endpoint, decoder in zip(endpoints, decoders, strict=True)
        }
    names = stream_names(params)
    if len(set(names)) != len(endpoints) or len(names) != len(endpoints):
        raise SettingsError("inputs of samples have no names: give one `stream` for each `input`")
    # The decoders come first: if a flag is wrong, no sender has started on our account.
    samples = [sample_decoder(params, chain.framing, endpoint) for endpoint in endpoints]
    chain.framing.check_fit(params["antennas"] or 1)
    framing = [
        FramingDecoder(decoder, Receiver(chain, name, spare_time=spare_time))
        for decoder, name in zip(samples, names, strict=True)
    ]
    inlets = map(functools.partial(sample_inlet, network, params), endpoints, samples)
    return dict(zip(inlets, framing, strict=True))


def stream_names(params: Params) -> list[str]:
    """For inputs of samples, which bring none."""
    return params["stream"] or ["pipe" if params["input_format"] == PIPE_FORMAT else STREAM_NAME]


def _check_native(params: Params, framing: Framing, endpoints: list[Endpoint]) -> None:
    if any(is_piped_input(endpoint.address) for endpoint in endpoints):
        raise SettingsError(
            "a pipe brings samples, so a socket beside it needs `input_format` gnuradio"
        )
    given = [name for name in _GNURADIO_ONLY if params[name]]
    if given or framing.searches:
        flags = f"`{given[0]}` is" if given else "`period`, `offset`, `pilot_tag` and `silence` are"
        raise SettingsError(f"{flags} for `input_format` gnuradio; native messages are frames")


def sample_decoder(params: Params, framing: Framing, endpoint: Endpoint) -> SampleDecoder:
    if is_piped_input(endpoint.address):
        if framing.pilot_tag is not None:
            raise SettingsError("a pipe has no tags: give `period` in place of `pilot_tag`")
        for name in _SOCKET_ONLY if params["input_format"] == PIPE_FORMAT else ():
            if params[name] and is_typed(name):
                raise SettingsError(f"`{name}` is for a socket; a pipe brings bare samples")
        return PipeDecoder(name_of(endpoint.address), file_layout(params))
    if params["skip_bytes"] and is_typed("skip_bytes"):
        raise SettingsError("`skip_bytes` is for a pipe, not a socket")
    if params["antennas"] is None:
        raise SettingsError("`input_format` gnuradio needs `antennas`")
    if not params["tags"] and (params["vlen"] or 1) % (params["antennas"] * framing.pace or 1):
        log.warning("without --tags, a late join or a drop shifts the frames, and nothing shows it")
    return GnuRadioDecoder(
        params["antennas"],
        framing,
        datatype=datatype_from(params) or CF32,
        tags=params["tags"],
        topic=params["topic"],
        vlen=params["vlen"],
    )


def sample_inlet(
    network: Network, params: Params, endpoint: Endpoint, decoder: SampleDecoder
) -> AnyInlet:
    if isinstance(decoder, GnuRadioDecoder):
        kind = SampleInlet if params["tags"] else BareSampleInlet
        return _socket_inlet(network, params, endpoint, decoder.topics, kind)
    return PipeInlet(
        network,
        "stdin" if endpoint.address == STDIN else endpoint.address,
        functools.partial(open_pipe, endpoint.address),
        decoder.bytes_per_s,
        may_wait=params.get("lossless", False),
    )


def _socket_inlet(
    network: Network,
    params: Params,
    endpoint: Endpoint,
    topics: list[bytes],
    kind: type[Inlet] = Inlet,
) -> Inlet:
    if (queue_messages := params.get("queue_messages")) is None:
        native = params["input_format"] == "native"
        queue_messages = QUEUE_MESSAGES if native else SAMPLE_QUEUE_MESSAGES
    check_integer("queue_messages", queue_messages, 2, 1024)
    return kind(
        network,
        endpoint,
        topics,
        pull=params["pull"],
        queue_messages=queue_messages,
        redial_on_silence=not params.get("lossless", False),
        wrong_peer="for PUB, drop --pull" if params["pull"] else "for PUSH, use --pull",
    )


def stream_limits(params: Params) -> tuple[int, float]:
    check_integer("max_streams", params["max_streams"], 1, 2**16)
    check_number("stream_timeout", params["stream_timeout"], 0, above=True)
    return params["max_streams"], params["stream_timeout"]


def max_latency_from(params: Params) -> float | None:
    check_number("max_latency", params["max_latency"], 0, above=True)
    return None if params["lossless"] else float(params["max_latency"])


def announce(params: Params, endpoints: Mapping[str, str]) -> None:
    log.info("%s", ", ".join(f"{role} {address}" for role, address in endpoints.items()))
    if params["supervised"]:
        report_to_parent(endpoints, current_stop())


def run_service(service: Service, params: Params) -> None:
    endpoints = service.endpoints
    if params["metrics"]:
        endpoints["metrics"] = serve_metrics(service, params["metrics"])
    log.info("%s", kernel_note())
    announce(params, endpoints)
    service.run()
    counters = status_totals(service.status)
    totals = (f"{key} {n:,}" for key, n in counters.items() if n or key == "frames_in")
    log.info("stopped: %s", ", ".join(totals))
