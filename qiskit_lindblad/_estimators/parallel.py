"""Runs one task for each region: in this process, on all cores, or on the user's executor."""

import importlib
import logging
import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

import loky
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .._algebra.errors import LindbladError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

LOGGER = logging.getLogger("qiskit_lindblad")
_PROCESSES_FROM = 12  # tasks; below it, starting processes costs more than it gains
_IN_FLIGHT, _FOR_EACH_CORE = 64, 4  # tasks held at a time: keeps workers busy, and bounds memory
_QUIET_SECONDS = 3.0  # shorter work shows no progress
_WATCH_SECONDS = 0.25  # how long a worker may outlive its parent
_IDLE_SECONDS = 30  # workers wait so long for another fit


class _OneThread:
    """Holds matrix products to one thread until the last of its users leaves.

    The limit belongs to the whole process, and analyses may overlap in it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._libraries: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._libraries = self._libraries or ThreadpoolController()
                self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def _single_threaded(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    with _ONE_THREAD:
        return function(task)


class Runner:
    """A context that maps functions over tasks, in order, and shows progress.

    Matrix products inside it use one thread, so results do not depend on where a task ran.
    """

    def __init__(self, executor: Executor | None = None, progress: bool | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise LindbladError(
                f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}."
            )
        self._executor = executor
        self._progress = progress
        self.cores = loky.cpu_count()

    def __enter__(self) -> "Runner":
        _ONE_THREAD.__enter__()
        self._threads = ThreadPoolExecutor(self.cores)
        self._bar = tqdm(
            disable=None
            if self._progress is None and not _in_notebook()
            else self._progress is False,
            delay=0 if self._progress else _QUIET_SECONDS,
            leave=False,
            bar_format="{desc} {percentage:3.0f}%|{bar:20}| {n}/{total} [{elapsed}]",
            total=1,
            miniters=1,
        )
        if (getattr(self._bar, "ncols", None) or 0) < 0:  # a terminal that reports no size
            self._bar.ncols = self._bar.nrows = None
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()
        self._threads.shutdown(cancel_futures=True)
        _ONE_THREAD.__exit__()

    def _in_processes(self, count: int) -> bool:
        own = self._executor is None and self.cores > 1
        return own and count >= _PROCESSES_FROM and _may_have_children()

    def start_workers(self, module: str, count: int) -> None:
        """Have the workers for ``count`` tasks import a module, while this process prepares."""
        for _ in range(self.cores * self._in_processes(count)):
            _processes(self.cores).submit(_import, module)

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], count: int, label: str
    ) -> Iterator[Outcome]:
        """Yield ``function(task)`` for ``count`` tasks. Only a few are held at a time."""
        LOGGER.info("%s: %d tasks", label, count)
        self._bar.total, self._bar.desc = count, label
        self._bar.n = self._bar.last_print_n = 0  # reset() would also restart the clock
        if self._progress:
            self._bar.refresh()
        executor = self._executor
        if executor is None:
            executor = _processes(self.cores) if self._in_processes(count) else self._threads
        pending: deque[Future[Outcome]] = deque()
        try:
            for task in tasks:
                pending.append(executor.submit(_single_threaded, function, task))
                if len(pending) >= max(_IN_FLIGHT, _FOR_EACH_CORE * self.cores):
                    yield self._finish(pending.popleft())
            while pending:
                yield self._finish(pending.popleft())
        finally:
            for future in pending:
                future.cancel()

    def _finish(self, future: Future[Outcome]) -> Outcome:
        result = future.result()
        self._bar.update()
        return result


def _import(module: str) -> None:
    importlib.import_module(module)


def _processes(cores: int) -> Executor:
    return loky.get_reusable_executor(
        cores, timeout=_IDLE_SECONDS, initializer=_end_with, initargs=(os.getpid(),)
    )


def _end_with(parent: int) -> None:
    """End this worker once its parent is gone, whatever signal took it.

    A POSIX system gives an orphan another parent. Linux's own parent-death signal would not do:
    it fires when the thread that started the worker ends, and analyses run in threads.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix" and loky.backend.context.get_start_method() != "forkserver":
        threading.Thread(target=watch, daemon=True).start()


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _may_have_children() -> bool:
    return not multiprocessing.current_process().daemon
