"""Thread pools scoped to one library call, and a process-wide BLAS thread limit."""

import os
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Self

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from secuer._errors import check_limit

# Each streaming thread holds one block; additional threads are bound by memory and disk bandwidth.
MAX_STREAMING_THREADS = 16


def resolve_thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs` to a thread count: None is all allowed cores, -1 all, -2 all but one."""
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return min(cpu_count(), int(limit)) if limit.isdigit() and int(limit) else cpu_count()
    if n_jobs == 0 or not hasattr(n_jobs, "__index__"):
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}.")
    check_limit("n_jobs", n_jobs)
    return int(n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs))


def resolve_streaming_thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs` for threads that each hold a block."""
    return min(resolve_thread_count(n_jobs), MAX_STREAMING_THREADS)


class ThreadPool:
    """Thread pool whose threads exit with the context manager, so that a later fork is safe."""

    def __init__(self, n_jobs: int | None = 1) -> None:
        self.size = resolve_thread_count(n_jobs)
        # Threads start on demand. The calling thread is a worker in `map`, so it needs one fewer.
        self._map_executor = ThreadPoolExecutor(self.size - 1) if self.size > 1 else None
        self._executor = ThreadPoolExecutor(self.size) if self.size > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for executor in filter(None, (self._executor, self._map_executor)):
            executor.shutdown(cancel_futures=True)

    def map[Item, Result](
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        """Apply `function` to `items` in order, and raise the error of the first item that fails.

        The calling thread also processes items, which avoids a thread wake-up and allows nested
        calls.
        """
        queue = deque(enumerate(items))
        if self._map_executor is None or len(queue) < 2:
            return [function(item) for _, item in queue]
        results: dict[int, Result] = {}
        errors: dict[int, Exception] = {}

        def drain_queue() -> None:
            while not errors:
                try:
                    index, item = queue.popleft()
                except IndexError:
                    return
                try:
                    results[index] = function(item)
                except Exception as error:
                    errors[index] = error

        n_workers = min(self.size, len(queue)) - 1
        futures = [self._map_executor.submit(drain_queue) for _ in range(n_workers)]
        try:
            drain_queue()
        finally:
            queue.clear()
        for future in futures:
            if not future.cancel():
                future.result()
        if errors:
            raise errors[min(errors)]
        return [results[index] for index in range(len(results))]

    def run_pair[Result, Other](
        self, first: Callable[[], Result], second: Callable[[], Other]
    ) -> tuple[Result, Other]:
        """Run `first` and `second` concurrently and return both results."""
        tasks: list[Callable[[], Any]] = [first, second]
        first_result, second_result = self.map(lambda task: task(), tasks)
        return first_result, second_result

    def map_lazily[Item, Result](
        self, function: Callable[[Item], Result], items: Iterable[Item], buffer_size: int
    ) -> Iterator[Result]:
        """Return an ordered iterator of results that prefetches at most `buffer_size` items."""
        if self._executor is None or buffer_size < 1:
            return map(function, items)
        return self._executor.map(function, items, buffersize=buffer_size)


def map_in_threads[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Yield `function(item)` in order, buffering one item per thread."""
    with ThreadPool(resolve_streaming_thread_count(n_jobs)) as pool:
        yield from pool.map_lazily(function, items, buffer_size=pool.size)


SERIAL_POOL = ThreadPool()
_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_nesting_depths: Counter[int] = Counter()


@cache
def _find_blas_libraries(has_scipy_blas: bool) -> ThreadpoolController:
    """Scan the loaded libraries. `has_scipy_blas` is the cache key, since SciPy loads its own."""
    return ThreadpoolController()


def _reset_blas_state_after_fork() -> None:
    global _blas_lock
    _blas_lock = threading.Lock()
    for thread in _blas_nesting_depths.keys() - {threading.get_ident()}:
        del _blas_nesting_depths[thread]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_blas_state_after_fork)


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit BLAS to one thread, so that rounding is independent of the core count.

    The limit is process-wide and is lifted when the last thread exits the context manager.
    """
    thread = threading.get_ident()
    with _blas_lock:
        if not _blas_nesting_depths.total():
            libraries = _find_blas_libraries("scipy.linalg" in sys.modules)
            _blas_limit.enter_context(libraries.limit(limits=1, user_api="blas"))
        _blas_nesting_depths[thread] += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_nesting_depths[thread] -= 1
            if not _blas_nesting_depths.total():
                _blas_nesting_depths.clear()
                _blas_limit.close()
