"""Both ends of a receiver, written from docs/wire-format.md with plain pyzmq and msgpack."""

import time

import msgpack
import zmq

from tests.support.paper import SCHEMES

FREE_PORT = "tcp://127.0.0.1:*"
PAPER = ("--noise-var", 0.1, "--cfo-max", 0.15)
PATIENCE_S = 30


def frame_message(frames, seq=0, stream="cell0", **header):
    header = {"v": 1, "seq": seq, "antennas": frames.shape[-1], **header}
    return [stream.encode(), msgpack.packb(header), frames.tobytes()]


class Sender:
    def __init__(self, context, endpoint=FREE_PORT):
        self.socket = context.socket(zmq.XPUB)
        self.socket.xpub_nodrop = self.socket.xpub_verbose = 1
        self.socket.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()

    def wait_for_subscriber(self):
        while not self.socket.recv().startswith(b"\1"):
            pass

    def send(self, frames, seq=0, stream="cell0", **header):
        self.socket.send_multipart(frame_message(frames, seq, stream, **header))


class Consumer:
    def __init__(self, context, endpoint, topic=b"k/"):
        self.socket = context.socket(zmq.SUB)
        self.socket.rcvhwm = 0
        self.socket.subscribe(topic)
        self.socket.subscribe(b"status")
        self.socket.connect(endpoint)
        self.unread, self.latest_status = [], None
        self.status()

    def _read(self, deadline):
        assert time.monotonic() < deadline, f"gave up waiting; the status is {self.latest_status}"
        topic, body = self.socket.recv_multipart()
        body = msgpack.unpackb(body)
        if topic == b"status":
            self.latest_status = body
        else:
            assert topic.partition(b"/")[2] == body["stream"].encode()
            self.unread.append(body)

    def status(self, condition=lambda status: True, **expected):
        """The next status that meets the condition, and has these values."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            previous = self.latest_status
            self.socket.subscribe(b"status")  # a subscription is answered at once
            while (status := self.latest_status) is previous:
                self._read(deadline)
            if expected.items() <= status.items() and condition(status):
                return status

    def message(self):
        deadline = time.monotonic() + PATIENCE_S
        while not self.unread:
            self._read(deadline)
        return self.unread.pop(0)

    def messages(self, frames):
        messages = []
        while frames > 0:
            messages.append(self.message())
            frames -= messages[-1].get("count", 1)
        return messages

    def counts(self, frames, schemes=SCHEMES):
        return joined_counts(self.messages(frames), schemes)


def joined_counts(messages, schemes=SCHEMES):
    return {name: [k for message in messages for k in message["k"][name]] for name in schemes}


def frame_numbers(messages):
    return [seq for m in messages for seq in range(m["seq"], m["seq"] + m["count"])]


class Link(Consumer):
    """A receiver process, a sender that it has subscribed to, and a consumer that has joined."""

    def __init__(self, context, start, *flags, output=FREE_PORT, topic=b"k/"):
        self.sender = Sender(context)
        self.receiver = start(
            "receive", "--input", self.sender.endpoint, "--output", output, *flags
        )
        self.output = self.receiver.endpoints["output"]
        super().__init__(context, self.output, topic)
        self.sender.wait_for_subscriber()
        self.send = self.sender.send
