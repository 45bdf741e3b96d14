"""A request to stop, which every long-running loop checks many times a second."""

import signal


class Stop:
    """A plain flag: a threading.Event takes a lock, which a signal handler must not."""

    def __init__(self) -> None:
        self.requested = False

    def request(self, *_signal: object) -> None:
        self.requested = True

    def on_signals(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.request)
