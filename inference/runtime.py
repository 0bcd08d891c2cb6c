"""Where a fit runs: seed, precision, devices, threads, progress and checkpoints."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from omiczoo.inference.plan import Plan
from omiczoo.inference.trees import flatten, rebuild, to_host

T = TypeVar("T")
R = TypeVar("R")

# For the hot loops. XLA otherwise uses only half of an AVX-512 register.
COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

Advance = Callable[[int], object]
Progress = Callable[[str, int], AbstractContextManager[Advance]]
# Every process offers some named arrays, and gets those of all.
Exchange = Callable[[Callable[[], Mapping[str, np.ndarray]]], Mapping[str, np.ndarray]]


class Store(Protocol):
    """Keeps named groups of arrays across an interruption."""

    def get(self, name: str) -> dict[str, np.ndarray] | None: ...

    def put(self, name: str, arrays: Mapping[str, np.ndarray]) -> None: ...


class MemoryStore(dict[str, dict[str, np.ndarray]]):
    """A store that lasts for one fit."""

    def put(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        self[name] = dict(arrays)


class Cancelled(BaseException):
    """Unwinds a worker thread after another has failed, or after Ctrl-C."""


def silent(label: str, total: int) -> AbstractContextManager[Advance]:
    return nullcontext(lambda done: None)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_thread = threading.local()


@dataclass(frozen=True)
class Run:
    """Everything about one fit that is neither its model nor its data."""

    seed: int = 0
    precision: str = "float64"
    devices: tuple[Any, ...] = field(default_factory=lambda: tuple(jax.devices()))
    progress: Progress = silent
    store: Store | None = None
    exchange: Exchange | None = None  # set if only the first process has read the data
    cores: int = field(default_factory=_cores)
    device: str | None = None  # the user's name for `devices`
    plan: Plan = field(default_factory=Plan)
    _stop: threading.Event = field(default_factory=threading.Event, repr=False)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)

    @property
    def local_devices(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def processes(self) -> int:
        return len({device.process_index for device in self.devices})

    @property
    def leads(self) -> bool:
        """Whether this process has all the rows, and makes a result."""
        return self.exchange is None or jax.process_index() == 0

    @property
    def alone(self) -> "Run":
        """This run, for work in which the other processes take no part."""
        return replace(self, devices=tuple(self.local_devices), exchange=None)

    @property
    def workers(self) -> int:
        """How many calls `map` would run at once from this thread."""
        # Collectives must start in the same order on every device, which threads cannot promise.
        nested = getattr(_thread, "is_worker", False)
        return 1 if nested or len(self.devices) > 1 else self.cores

    def key(self, *path: int) -> jax.Array:
        """A key that depends on the seed and `path` alone, not on what ran before."""
        key = jax.random.key(self.seed)
        for part in path:
            key = jax.random.fold_in(key, part)
        return key

    def generator(self, *path: int) -> np.random.Generator:
        """The NumPy twin of `key`, for choices made on the host."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=path))

    @contextmanager
    def scope(self, device: Any = None) -> Iterator[None]:
        """Apply the run's precision and device to this thread, and to nothing after it."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(device or self.local_devices[0]),
            # GPUs otherwise round float32 products to ten bits.
            jax.default_matmul_precision("highest"),
        ):
            yield

    def cast(self, tree: T) -> T:
        """Give host arrays the run's precision, so that every call meets the same compiled code."""

        def convert(leaf: Any) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf.astype(self.dtype if leaf.dtype.kind == "f" else np.int32, copy=False)

        return jax.tree.map(convert, tree)

    def stop_if_cancelled(self) -> None:
        if self._stop.is_set():
            raise Cancelled

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run independent jobs on all cores. Compiled code releases the GIL, so threads do."""
        return self._in_threads(work, list(items), self.workers, self.local_devices[:1])

    def map_over_devices(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Like `map` for jobs that each need one device: they are dealt out over this host's."""
        devices = self.local_devices
        workers = self.workers if len(self.devices) == 1 else max(self.cores, len(devices))
        return self._in_threads(work, list(items), workers, devices)

    def _in_threads(
        self, work: Callable[[T], R], items: list[T], workers: int, devices: list[Any]
    ) -> list[R]:
        def job(index: int) -> R:
            self.stop_if_cancelled()
            with self.scope(devices[index % len(devices)]):
                return work(items[index])

        if min(workers, len(items)) <= 1:
            return [job(index) for index in range(len(items))]
        with ThreadPoolExecutor(workers, initializer=setattr, initargs=_WORKER) as pool:
            futures = [pool.submit(job, index) for index in range(len(items))]
            try:
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            except BaseException:
                self._stop.set()
                raise
        return [future.result() for future in futures]

    def remember(self, name: str, kind: type[T], compute: Callable[[], T]) -> T:
        """Return one step of a search, from the checkpoint if an earlier run finished it.

        `kind` is a NamedTuple whose fields are arrays, numbers, None or such NamedTuples. Leaves
        come back as NumPy arrays either way, so that a resumed run sees what an unbroken one does.
        """
        arrays = self.store.get(name) if self.store else None
        if arrays is None:
            self.stop_if_cancelled()
            arrays = flatten(to_host(compute()))
            if self.store:
                self.store.put(name, arrays)
        return rebuild(kind, arrays)

    def from_first(self, kind: type[T], compute: Callable[[], T]) -> T:
        """Work that needs every row: only a process that `leads` does it, and all get the result.

        `kind` is as in `remember`. Through an exchange, a process loads only the parts it touches.
        """
        if self.exchange is None:
            return compute()
        return rebuild(kind, self.exchange(lambda: flatten(compute()) if self.leads else {}))


_WORKER = (_thread, "is_worker", True)
