import contextlib
import os

import hypothesis
import pytest
import zmq

from rx_aue.services.processes import Child
from tests.support.gnuradio import gnuradio_python
from tests.support.wire import Link

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gnuradio") and not gnuradio_python():
        pytest.skip("GNU Radio is not installed (apt install gnuradio)")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("RX_AUE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"may not be skipped here: {report.longrepr}"
    return report


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger, context.rcvtimeo, context.sndtimeo = 0, 20_000, 20_000
    yield context
    context.destroy(linger=0)


@pytest.fixture
def start(stack, tmp_path_factory):
    """Starts a real rx-aue process. Its `log()` is what it has written to standard error."""

    def start(*arguments):
        path = tmp_path_factory.mktemp("log") / "stderr"
        stack.callback(lambda: print(path.read_text()))
        child = stack.enter_context(Child(*arguments, stderr=stack.enter_context(path.open("wb"))))
        child.log = path.read_text
        return child

    return start


@pytest.fixture
def link(start, context):
    """Starts a receiver with these flags, between a plain sender and a plain consumer."""
    return lambda *flags, **options: Link(context, start, *flags, **options)
