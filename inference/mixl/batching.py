"""Gather the EM runs of several jobs into one call, so that an accelerator has enough to do."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

Solve = Callable[[list[Sequence[Any]], float, int], list[Any]]


class Batcher:
    """Each job has a thread. Whichever is the last to wait runs the requests of all."""

    def __init__(self, solve: Solve, jobs: int) -> None:
        self._solve, self._working, self._lock = solve, jobs, threading.Lock()
        self._waiting: list[tuple[Sequence[Any], tuple[float, int], Future[Any]]] = []

    def solve(self, starts: Sequence[Any], tolerance: float, iterations: int) -> Any:
        answer: Future[Any] = Future()
        with self._lock:
            self._waiting.append((starts, (tolerance, iterations), answer))
            self._flush()
        return answer.result()

    @contextmanager
    def job(self) -> Iterator[None]:
        try:
            yield
        finally:
            with self._lock:
                self._working -= 1
                self._flush()

    def _flush(self) -> None:
        if len(self._waiting) < self._working:
            return
        by_limits = defaultdict(list)
        while self._waiting:
            starts, limits, answer = self._waiting.pop()
            by_limits[limits].append((starts, answer))
        for limits, requests in by_limits.items():
            try:
                results = self._solve([starts for starts, _ in requests], *limits)
            except BaseException as error:  # no thread may be left waiting
                for _, answer in requests:
                    answer.set_exception(error)
            else:
                for (_, answer), result in zip(requests, results, strict=True):
                    answer.set_result(result)
