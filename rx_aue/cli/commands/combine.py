from rx_aue.chain.description import Chain
from rx_aue.cli.base import Params, current_stop, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT
from rx_aue.errors import SettingsError, check_number
from rx_aue.formats.wire.estimates import estimate_topics
from rx_aue.services.combiner.service import DEFAULT_DEADLINE_S, Combiner
from rx_aue.transport.inlet import ESTIMATES_QUEUE_MESSAGES, Inlet
from rx_aue.transport.network import Network
from rx_aue.transport.outlet import Outlet


@subcommand(
    *net.input_options("A head's output. Give one for each head.", None, many=True),
    *net.output_options("Where estimates and status go.", DEFAULT_ESTIMATES_ENDPOINT),
    *net.PDU_OUTPUT,
    *chain_flags.ESTIMATOR,
    *chain_flags.POWER_ERROR,
    *section(
        "Operation",
        option(
            "deadline", "Seconds that a frame waits for a late head.", float, DEFAULT_DEADLINE_S
        ),
    ),
    *net.STREAM_LIMITS,
    *net.METRICS,
    *net.KEYS,
    *net.PLAIN_INPUT,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Join receivers that each see some of a stream's antennas, and publish as a receiver does.

    Give --calibration, --pilot and --clip-level to the heads, which see the samples, and
    --window or --forget to the combiner. A noise variance that a head states is used for it.

    \b
    rx-aue combine --input tcp://127.0.0.1:6001 --input tcp://127.0.0.1:6002 --cfo-max 0.15
    """
    for name, default in (("calibration", None), ("pilot", "1,1"), ("clip_level", None)):
        if params[name] != default:
            raise SettingsError(f"`{name}` applies to samples: give it to each head's receiver")
    settings = Chain.from_flags(params).settings
    check_number("deadline", params["deadline"], 0, above=True)
    max_streams, stream_timeout_s = net.stream_limits(params)
    topics = estimate_topics(params["stream"])
    with Network(net.keys_from(params)) as network:
        outlet = Outlet(network, net.output_endpoint(params, len(params["input"])))
        pdu_outlet = net.pdu_outlet(network, params)
        heads = [
            Inlet(network, endpoint, topics, queue_messages=ESTIMATES_QUEUE_MESSAGES)
            for endpoint in net.input_endpoints(params)
        ]
        combiner = Combiner(
            settings,
            heads,
            outlet,
            current_stop(),
            pdu_outlet=pdu_outlet,
            wanted=params["stream"],
            deadline_s=params["deadline"],
            max_streams=max_streams,
            stream_timeout_s=stream_timeout_s,
        )
        net.run_service(combiner, params)
