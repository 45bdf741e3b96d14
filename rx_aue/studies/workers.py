"""Runs independent tasks on local cores, or on a Dask cluster: one loop over an Executor."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import TypeVar

from rx_aue.errors import RxAueError, check_integer, import_extra

Result = TypeVar("Result")

_MAX_SUBMITTED = 2048  # hours of trials are millions of tasks, too many to hold at once


@dataclass(frozen=True)
class Workers:
    """`scheduler` is a Dask scheduler's address; without one, `jobs` local processes work."""

    scheduler: str | None = None
    jobs: int | None = None

    def run(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """Results come in the tasks' order, so what is made of them cannot depend on timing."""
        with self._cluster(self.scheduler) if self.scheduler else self._local() as executor:
            submitted: deque[Future[Result]] = deque()
            for task in tasks:
                submitted.append(executor.submit(_call, task))
                if len(submitted) >= _MAX_SUBMITTED:
                    yield submitted.popleft().result()
            while submitted:
                yield submitted.popleft().result()

    @contextlib.contextmanager
    def _local(self) -> Iterator[Executor]:
        if self.jobs is not None:
            check_integer("jobs", self.jobs, 1, 1024)
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(self.jobs, context, initializer=_follow_parent)
        try:
            yield pool
        except BrokenProcessPool:
            raise RxAueError(
                "a worker process died; is there enough memory? Try --jobs 1"
            ) from None
        except BaseException:
            for worker in context.active_children():
                worker.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    @contextlib.contextmanager
    def _cluster(self, address: str) -> Iterator[Executor]:
        distributed = import_extra("distributed", "dask", "Running on a cluster")
        try:
            client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise RxAueError(f"no Dask scheduler answers at {address}") from None
        with client:
            if not client.nthreads():
                logging.getLogger(__name__).info("waiting for workers to join %s", address)
            try:
                yield client.get_executor(pure=False)
            except distributed.KilledWorker:
                raise RxAueError("a task kept killing its Dask worker; see its log") from None
            except (CancelledError, ImportError, RuntimeError) as error:
                raise RxAueError(
                    f"the cluster at {address} failed ({type(error).__name__}); its scheduler and "
                    "workers must be running, with this version of rx-aue installed"
                ) from None


def _call(task: Callable[[], Result]) -> Result:
    return task()


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def exit_with_parent() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
