"""The limit behind a GNU Radio sink: a bare pyzmq loop that only takes the messages.

Arguments: the PUSH sink to connect to, and seconds to warm up and to measure. It prints bytes a
second.
"""

import sys
import time

import zmq


def main() -> None:
    source = zmq.Context().socket(zmq.PULL)
    source.linger, source.rcvhwm = 0, 32  # its best case: the messages stay in the cache
    source.connect(sys.argv[1])
    source.recv()
    for seconds in map(float, sys.argv[2:]):
        size, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            size += len(source.recv(0, False))
    print(size / elapsed)


if __name__ == "__main__":
    main()
