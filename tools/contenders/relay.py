"""The limit: a bare pyzmq relay that takes each message and passes its header on.

Arguments: the input to connect to, and a message's size in bytes. It prints its output.
"""

import sys

import zmq


def main() -> None:
    large = int(sys.argv[2]) > 32 * 1024
    context = zmq.Context()
    output = context.socket(zmq.XPUB)
    output.xpub_nodrop = 1
    output.bind("tcp://127.0.0.1:*")
    print(output.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    output.recv()
    source = context.socket(zmq.SUB)
    source.rcvhwm = 32 if large else 1000  # its best case: large messages stay in the cache
    source.subscribe(b"")
    source.connect(sys.argv[1])
    while True:
        topic, header, _samples = source.recv_multipart(0, not large)
        output.send_multipart([topic, header])


if __name__ == "__main__":
    main()
