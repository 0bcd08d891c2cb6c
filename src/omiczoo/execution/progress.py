"""Progress on standard error: a bar for a person, and an occasional line for a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from omiczoo.inference.runtime import Advance, Progress, silent

_LOG_SECONDS = 15
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def choose_progress(wanted: bool | None) -> Progress:
    watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    if watched and wanted is not False:
        return _bar
    return _log if wanted else silent


@contextmanager
def _bar(label: str, total: int) -> Iterator[Advance]:
    lock = threading.Lock()
    with tqdm(total=total, desc=label, bar_format=_BAR, leave=False) as bar:

        def advance(done: int) -> None:
            with lock:
                bar.update(done)

        yield advance


@contextmanager
def _log(label: str, total: int) -> Iterator[Advance]:
    lock, started = threading.Lock(), time.monotonic()
    finished, shown = 0, started

    def show() -> None:
        share, seconds = min(finished / max(total, 1), 1), time.monotonic() - started
        print(f"{label}: {share:.0%} after {seconds:.0f} s", file=sys.stderr, flush=True)

    def advance(done: int) -> None:
        nonlocal finished, shown
        with lock:
            finished += done
            if time.monotonic() - shown > _LOG_SECONDS:
                shown = time.monotonic()
                show()

    yield advance
    finished = total
    show()
