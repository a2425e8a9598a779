"""One streaming map over local cores or a Dask cluster, in which a failed item costs no other."""

import logging
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

import cloudpickle

from ccns_core.errors import InputError

Item = TypeVar("Item")
Output = TypeVar("Output")

_ATTEMPTS = 2  # A process may die through no fault of its item, so the item gets another.
_ITEMS_PER_WORKER = 4  # Enough to keep workers busy behind one slow item, and few enough to bound memory.
_CONNECT_TIMEOUT_S = 10
_EXIT_TIMEOUT_S = 2
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")


@dataclass(frozen=True)
class Failure:
    """Takes the place of a result. `error` is None if the process died, or the error cannot be pickled."""

    message: str
    error: BaseException | None = None


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_limits() -> dict[str, str]:
    """Environment variables that give each numerical library one thread, if set before it is imported.

    Our matrices are too small to gain from more, and idle threads spin, which takes cores from the workers.
    The user's own values stand.
    """
    return {name: os.environ.get(name, "1") for name in _THREAD_VARIABLES}


def is_interrupt(error: BaseException | None) -> bool:
    """Whether Ctrl-C led to it. One that comes as a compiled kernel returns is wrapped in a `SystemError`."""
    return isinstance(error, KeyboardInterrupt) or (
        error is not None and is_interrupt(error.__cause__ or error.__context__)
    )


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Let Ctrl-C reach a Python caller as `KeyboardInterrupt`, even from a compiled kernel."""
    try:
        yield
    except SystemError as error:
        if is_interrupt(error):
            raise KeyboardInterrupt from None
        raise


def parallel_map(
    function: Callable[[Item], Output],
    items: Iterable[Item],
    workers: int | None = None,
    scheduler: str | None = None,
    *,
    ordered: bool = True,
    isolate: bool = False,
    join_in: bool = False,
) -> Generator[tuple[Item, Output | Failure], None, None]:
    """Apply a function to each item, holding only a few items for each worker at a time.

    Closing the iterator, as Ctrl-C does, stops the work. A script needs no `__main__` guard.

    Parameters
    ----------
    function, items : anything that cloudpickle can send.
    workers : local processes; all cores by default.
    scheduler : the address of a running Dask scheduler, used instead of local processes.
    ordered : keep the items' order. Otherwise results come as they finish.
    isolate : use a separate process even for one worker, so that a crash is survived.
    join_in : this process is one of the workers, which saves starting one. For short items only, since
        stopping waits for the current one.

    Yields
    ------
    Each item with its result, or with a `Failure` if it raised or its process died twice.
    """
    workers = workers or core_count()
    attempt = partial(_attempt, function)
    if scheduler is None and workers == 1 and not isolate:
        yield from ((item, attempt(item)) for item in items)
        return
    pool = _LocalPool(attempt, workers, join_in) if scheduler is None else _DaskPool(attempt, scheduler)
    lead = _ITEMS_PER_WORKER * (2 if join_in else 1)  # This process works on while the others start.
    remaining = iter(items)
    pending: dict[futures.Future[Any], Item] = {}  # Oldest first.
    with closing(pool):
        while True:
            room = max(lead * pool.size() - len(pending), 0)
            pending |= {pool.submit(item): item for item in islice(remaining, room)}
            if not pending:
                return
            candidates = pending if ordered else futures.wait(pending, return_when="FIRST_COMPLETED").done
            future = next(iter(candidates))
            yield pending.pop(future), pool.result(future)


def _attempt(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return function(item)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        if is_interrupt(error):
            raise KeyboardInterrupt from None
        message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        try:
            return Failure(message, pickle.loads(pickle.dumps(error)))
        except Exception:
            return Failure(message)


class _LocalPool:
    """Threads that each hand one item at a time to a loky process, so that a death is blamed on that item.

    Each process has a pipe of its own. The pools of loky and pebble share one, and both hang for good when
    a worker is killed while it sends a large result.
    """

    def __init__(self, function: Callable[[Any], Any], workers: int, join_in: bool) -> None:
        self.size = lambda: workers
        self._function = function
        self._threads = futures.ThreadPoolExecutor(workers)
        self.submit = lambda item: self._threads.submit(self._run, item)
        self.result = futures.Future.result
        self._processes: dict[Connection, Any] = {}
        self._idle: list[Connection | None] = [None] if join_in else []  # None stands for this process.
        self._lock = threading.Lock()
        # Nothing is sent through this pipe. It closes when this process ends, however that happens.
        self._parent_ended, self._parent_alive = Pipe(duplex=False)

    def _run(self, item: Any) -> Any:
        for _ in range(_ATTEMPTS):
            with self._lock:
                pipe = self._idle.pop() if self._idle else self._start_process()
            try:
                if pipe:
                    pipe.send_bytes(cloudpickle.dumps(item))
                    result = pipe.recv()
                else:
                    result = self._function(item)
            except (EOFError, OSError):
                process = self._remove_process(pipe)
            else:
                self._idle.append(pipe)
                return result
        return Failure(f"its process died with exit code {process.exitcode}")

    def _start_process(self) -> Connection:
        from loky.backend import get_context

        if self._parent_alive.closed:
            raise futures.CancelledError
        ours, theirs = Pipe()
        # As bytes, the function's modules are imported only once the worker has begun to ignore Ctrl-C.
        arguments = (cloudpickle.dumps(self._function), theirs, self._parent_ended)
        with theirs:
            process = get_context("loky").Process(target=_serve, args=arguments, env=thread_limits())
            process.start()
        self._processes[ours] = process
        return ours

    def _remove_process(self, pipe: Any) -> Any:
        with self._lock, pipe:
            process = self._processes.pop(pipe)
            process.join()
        return process

    def close(self) -> None:
        with self._lock:
            for process in self._processes.values():
                process.terminate()
            for process in self._processes.values():
                if not wait([process.sentinel], _EXIT_TIMEOUT_S):
                    os.kill(process.pid, signal.SIGKILL)
            self._parent_alive.close()
        self._threads.shutdown(cancel_futures=True)
        for pipe in list(self._processes):
            self._remove_process(pipe)


def _serve(pickled_function: bytes, pipe: Connection, parent_ended: Connection) -> None:
    """A worker's life: answer each item that comes through the pipe."""

    def end_with_parent() -> None:
        wait([parent_ended])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    function = pickle.loads(pickled_function)
    with suppress(EOFError, ConnectionError, SystemExit):
        # Leaving by an exception lets a half-written file be removed.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        while True:
            pipe.send_bytes(cloudpickle.dumps(function(pipe.recv())))
    sys.stdout.flush()
    os._exit(0)  # Unloading the compiled kernels would keep the parent waiting for a second.


class _DaskPool:
    """An existing Dask cluster, which is left running. Dask itself moves the items of a lost worker."""

    def __init__(self, function: Callable[[Any], Any], address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler: needs Dask; install this project's `cluster` extra") from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: no Dask scheduler answers at {address!r}: {error}") from None
        if not self._client.nthreads():
            logging.getLogger("ccns").warning("the Dask cluster at %s has no workers yet; waiting", address)
        self.submit = partial(self._client.get_executor(pure=False).submit, function)
        self.close = self._client.close

    def size(self) -> int:
        """The cluster's threads at this moment."""
        return max(sum(self._client.nthreads().values()), 1)

    def result(self, future: futures.Future[Any]) -> Any:
        try:
            return future.result()
        except Exception as error:  # Such as KilledWorker, when every worker that took the item died.
            if self._client.status != "running":
                raise ConnectionError("the Dask scheduler was lost; finished work is kept") from None
            return Failure(f"{type(error).__name__}: {error}")
