"""A lossless sender succeeds only if its frames were taken, by peers that know nothing of it."""

import concurrent.futures
import contextlib
import fcntl
import itertools
import select
import socket
import threading
import time

import numpy as np
import pytest
import zmq

from rx_aue import FramePublisher, RxAueError
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet
from tests.support import paper
from tests.support.wire import FREE_PORT, Consumer

FRAMES = np.ones((16, 2, 8), np.complex64)
MESSAGES = 30  # more than a queue of one holds, and few enough for the kernel's buffers


@pytest.fixture(params=["tcp", "ipc"])
def endpoint(request, tmp_path_factory):
    return FREE_PORT if request.param == "tcp" else f"ipc://{tmp_path_factory.mktemp('s')}/s"


@pytest.fixture
def background(stack):
    return stack.enter_context(concurrent.futures.ThreadPoolExecutor()).submit


def subscriber(context, endpoint, bind=False):
    plain = context.socket(zmq.SUB)
    plain.rcvhwm = 1
    plain.subscribe(b"")
    (plain.bind if bind else plain.connect)(endpoint)
    return plain


def filled(context, endpoint, timeout=20):
    """A publisher whose messages wait for a subscriber that has read none."""
    publisher, sent = FramePublisher(endpoint, timeout=timeout), 0
    plain = subscriber(context, publisher.endpoint)
    while sent < MESSAGES:
        with contextlib.suppress(TimeoutError):  # not joined yet
            publisher.publish(FRAMES)
            sent += 1
    return publisher, plain


def read_all(plain):
    assert [plain.recv_multipart()[2] for _ in range(MESSAGES)] == [FRAMES.tobytes()] * MESSAGES


def still_running(future):
    return not concurrent.futures.wait([future], 0.3).done


def test_close_waits_for_a_late_reader_that_never_hangs_up(context, endpoint, background):
    publisher, plain = filled(context, endpoint)
    closing = background(publisher.close)
    assert still_running(closing)
    read_all(plain)
    closing.result(20)
    assert not plain.poll(50)


def test_a_connecting_publisher_waits_too(context, endpoint, background):
    plain = subscriber(context, endpoint, bind=True)
    publisher = FramePublisher(plain.last_endpoint.decode(), bind=False, timeout=20)
    first = background(plain.poll, 20_000)  # a bound SUB subscribes only while it is in use
    for _ in range(MESSAGES):
        publisher.publish(FRAMES)
    first.result()
    closing = background(publisher.close)
    assert still_running(closing)
    read_all(plain)
    closing.result(20)


def test_a_reader_that_dies_during_the_close_is_a_failure(context, endpoint, background):
    publisher, plain = filled(context, endpoint)
    closing = background(publisher.close)
    assert still_running(closing)
    plain.close()
    with pytest.raises(RxAueError, match="unread"):
        closing.result(20)


def test_a_reader_that_died_before_the_close_is_a_failure(context, endpoint):
    publisher, plain = filled(context, endpoint)
    time.sleep(0.3)  # the stall itself
    plain.close()
    with pytest.raises(RxAueError, match="unread"):
        publisher.close()


def test_an_ipc_reader_that_dies_just_as_its_queue_is_looked_at(
    context, tmp_path_factory, monkeypatch
):
    publisher, plain = filled(context, f"ipc://{tmp_path_factory.mktemp('s')}/s")
    ioctl, looks, died = fcntl.ioctl, itertools.count(), threading.Event()

    def look(handle, *request):
        if next(looks) == 20:
            plain.close()
            hangup = select.poll()
            hangup.register(handle, 0)
            while hangup.poll(20_000)[0][1] & select.POLLERR:  # until ZeroMQ has taken the reset
                pass
            died.set()
        return ioctl(handle, *request)

    monkeypatch.setattr(fcntl, "ioctl", look)
    assert died.wait(20)
    with pytest.raises(RxAueError, match="unread"):
        publisher.close()


def test_a_reader_that_took_everything_may_leave_first(context, endpoint):
    publisher, plain = filled(context, endpoint)
    read_all(plain)
    plain.close()
    publisher.close()


def test_a_timeout_of_zero_raises_only_if_frames_are_queued(context, endpoint):
    publisher, plain = filled(context, endpoint, timeout=0)
    with plain:
        read_all(plain)
        publisher.close()
    publisher, plain = filled(context, endpoint, timeout=0)
    with plain, pytest.raises(TimeoutError, match="still queued"):
        publisher.close()


def test_a_stray_connection_does_not_hold_up_the_close(context):
    publisher, plain = filled(context, FREE_PORT)
    with socket.create_connection(("127.0.0.1", int(publisher.endpoint.rpartition(":")[2]))):
        read_all(plain)
        publisher.close()


@pytest.mark.parametrize("fate", ["late", "killed"])
def test_replay_stays_until_a_lossless_receiver_has_the_end(fate, start, context, tmp_path):
    frames = paper.random_frames(2000, 3)[..., :4]
    np.save(tmp_path / "x.npy", frames)
    source = f"ipc://{tmp_path}/s"
    receiver = start("receive", "--input", source, "--output", FREE_PORT, "--lossless")
    replay = start("replay", tmp_path / "x.npy", "--output", source, "--rate=4000", "--batch=10")
    while "take the end" not in replay.log():
        assert replay.process.poll() is None
        time.sleep(0.05)
    if fate == "late":
        messages = Consumer(context, receiver.endpoints["output"]).messages(2000)
        assert sum(message["count"] for message in messages) == 2000
    else:
        receiver.process.kill()
    assert replay.process.wait(20) == (fate == "killed")
    assert ("frames were lost" in replay.log()) == (fate == "killed")


def test_a_consumer_counts_once_however_it_restarts_or_subscribes(context):
    def waits():
        patience = iter(range(4))
        return not outlet.wait_for_subscriber(b"k/a", lambda: next(patience, None) is not None)

    with Network() as network:
        outlet = Outlet(network, Endpoint(FREE_PORT, True), lossless=True, first_subscribers=2)
        first = subscriber(context, outlet.address)
        first.subscribe(b"k/")
        assert waits()
        first.close()
        assert waits()
        second = subscriber(context, outlet.address)
        assert waits()
        with second, subscriber(context, outlet.address):
            assert outlet.wait_for_subscriber(b"k/a", lambda: True)


def test_binding_ipc_replaces_only_a_stale_socket(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(RxAueError, match="not a socket"):
        FramePublisher(f"ipc://{tmp_path}/file")
    assert (tmp_path / "file").read_text() == "mine"
    with FramePublisher(f"ipc://{tmp_path}/s"), pytest.raises(RxAueError, match="already in use"):
        FramePublisher(f"ipc://{tmp_path}/s")
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(tmp_path / "stale"))
    FramePublisher(f"ipc://{tmp_path}/stale").close()
