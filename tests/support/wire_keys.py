"""The keys that a fully informed receiver, combiner and detector put on the wire."""

import msgpack
import zmq

from rx_aue import FramePublisher, Scenario, Simulator, calibrate, save_calibration
from tests.support.wire import FREE_PORT, Consumer, Sender


def _paths(value, prefix=""):
    """Every key, with the path to it. Streams and heads are named by the test, so they are *."""
    if isinstance(value, list):
        return {path for item in value for path in _paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    names = {key: "*" if prefix.endswith(("streams.", "heads.")) else key for key in value}
    return {
        path
        for key, name in names.items()
        for path in (prefix + name, *_paths(value[key], f"{prefix}{name}."))
    }


def wire_keys(context, start, folder):
    idle, frames = (Simulator(Scenario(users=k, antennas=8)).draw(600).frames for k in (0, 5))
    save_calibration(calibrate(idle, frames, 5), folder / "array.json")
    told = "--cfo-max=0.15", "--calibration", folder / "array.json", f"--output={FREE_PORT}"
    keys = {}
    with FramePublisher(FREE_PORT, datatype="cf64_le") as publisher, context.socket(zmq.SUB) as sub:
        sub.subscribe(b"")
        sub.connect(publisher.endpoint)
        publisher.publish(frames[:1], time_ns=1, noise_var=0.1, k_true=[5])
        keys["frames"] = msgpack.unpackb(sub.recv_multipart()[1])
        publisher.__exit__(SystemExit)  # a plain subscriber says nothing of what it took

    pilots, preambles = Sender(context), Sender(context)
    flags = "--input", pilots.endpoint, "--clip-level=1e3", "--lossless", "--consumers=3"
    receiver = start("receive", *told, *flags).endpoints["output"]
    combiner = start("combine", "--input", receiver, f"--output={FREE_PORT}", "--window=2")
    flags = "--input", receiver, "--preambles", preambles.endpoint, "--lossless"
    detector = start("detect", *told, *flags, "--preamble-length=4")
    consumers = {
        "combiner": Consumer(context, combiner.endpoints["output"]),
        "detector": Consumer(context, detector.endpoints["output"], b"active/"),
        "receiver": Consumer(context, receiver),
    }
    pilots.wait_for_subscriber()
    preambles.wait_for_subscriber()
    pilots.send(frames, time_ns=1, k_true=[5] * 600)
    preambles.send(frames[:2], preamble_length=4)
    for name, consumer in consumers.items():
        keys[name], keys[f"{name} status"] = consumer.message(), consumer.status()
    return {name: sorted(_paths(body)) for name, body in keys.items()}
