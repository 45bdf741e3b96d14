import urllib.request

import pytest
import zmq
import zmq.auth
from prometheus_client.parser import text_string_to_metric_families

from rx_aue import EstimateSubscriber, FramePublisher, Keys
from rx_aue.transport.keys import make_keys
from rx_aue.transport.network import exposure_warning
from tests.support import paper
from tests.support.commands import refusal, rx_aue
from tests.support.wire import FREE_PORT, PAPER, frame_message

FRAMES = paper.random_frames(10, 4)


@pytest.fixture
def keys(tmp_path):
    for name in ("server", "listed/friend", "stranger"):
        make_keys(tmp_path / name)
    return tmp_path


def test_only_listed_clients_can_read_or_inject(start, keys, context, stack):
    secure = "--key", keys / "server.key_secret", "--allow", keys / "listed"
    receiver = start(
        "receive", "--input", FREE_PORT, "--input-bind", "--output", FREE_PORT, *PAPER, *secure
    )
    source, output = receiver.endpoints["input"], receiver.endpoints["output"]

    outsiders = []
    for kind, endpoint in ((zmq.SUB, output), (zmq.XPUB, source)):
        for has_key in (True, False):
            outsiders.append(socket := context.socket(kind))
            if kind == zmq.SUB:
                socket.subscribe(b"")
            if has_key:
                socket.curve_publickey, socket.curve_secretkey = zmq.auth.load_certificate(
                    keys / "stranger.key_secret"
                )
                socket.curve_serverkey, _ = zmq.auth.load_certificate(keys / "server.key")
            with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
                socket.connect(endpoint)
                monitor.recv_multipart()
                socket.disable_monitor()
            if kind == zmq.XPUB:
                socket.send_multipart(frame_message(FRAMES, stream="intruder"))

    friend = Keys(keys / "listed/friend.key_secret", server_key=keys / "server.key")
    subscriber = stack.enter_context(EstimateSubscriber(output, keys=friend))
    subscriber.wait_until_joined()
    with FramePublisher(source, bind=False, keys=friend, timeout=20) as publisher:
        publisher.publish(FRAMES)
    estimates = subscriber.receive(20)
    assert (estimates.stream, paper.as_lists(estimates)) == ("cell0", paper.counts(FRAMES))
    assert not any(socket.poll(0) for socket in outsiders)
    assert "key is not listed" in receiver.log()


def test_keys_between_commands(start, keys, stack):
    friend = keys / "listed/friend.key_secret"
    transmitter = start(
        "transmit",
        "--output",
        FREE_PORT,
        "--key",
        keys / "server.key_secret",
        "--allow",
        keys / "listed",
    )
    flags = "--key", friend, "--server-key", keys / "server.key", "--allow", keys / "stranger.key"
    receiver = start(
        "receive", "--input", transmitter.endpoints["output"], "--output", FREE_PORT, *flags
    )
    own = Keys(keys / "stranger.key_secret", server_key=keys / "listed/friend.key")
    assert stack.enter_context(EstimateSubscriber(receiver.endpoints["output"], keys=own)).receive(
        20
    )


def test_half_a_setup_is_refused_and_never_left_open(keys):
    ends, key = (
        ("receive", "--input", FREE_PORT, "--output", FREE_PORT),
        ("--key", keys / "server.key_secret"),
    )
    assert "--allow" in refusal(*ends, *key, status=2)
    assert "need --key" in refusal(*ends, "--allow", keys / "listed", status=2)
    assert "--server-key" in refusal(*ends, *key, "--allow", keys / "listed", status=2)
    assert "no secret key" in refusal(*ends, "--key", keys / "server.key", status=1)


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(tmp_path):
    rx_aue("keygen", tmp_path / "lab")
    assert (tmp_path / "lab.key_secret").stat().st_mode & 0o077 == 0
    assert "exists" in refusal("keygen", tmp_path / "lab", status=1)


def test_only_an_address_beyond_loopback_earns_a_warning():
    for address in ("tcp://0.0.0.0:5556", "tcp://[::]:5556"):
        assert "without keys" in exposure_warning(address)
    for address in ("tcp://127.0.0.1:5556", "tcp://[::1]:5556", "ipc://estimates"):
        assert exposure_warning(address) is None


def test_metrics(link):
    chain = link(*PAPER, "--metrics=0")
    chain.send(FRAMES, stream='a"}\n\x1b')
    chain.status(frames_out=10)
    url = chain.receiver.endpoints["metrics"]
    assert url.startswith("http://127.0.0.1:")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        families = text_string_to_metric_families(response.read().decode())
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert samples["rx_aue_frames_out_total",] == 10
    assert samples["rx_aue_processing_seconds_count",] == 1
    assert samples["rx_aue_users", "mle", r'a"}\n\x1b'] == paper.counts(FRAMES)["mle"][-1]
