"""How work is cut up for a device. Every block size and batch is chosen here.

A CPU is fastest on blocks that fit its cache, taken in turn, with a thread for each start or chain.
An accelerator is idle unless it gets a few large operations, so it takes all that its memory holds.
"""

from dataclasses import dataclass

_SHARE = 4  # of the memory, one part in this many holds a block's temporaries


@dataclass(frozen=True)
class Plan:
    batched: bool = False  # the accelerator's plan, which can be forced on a CPU
    memory: int = 2**33  # of one device, in bytes

    def block(self, in_cache: int, bytes_each: int) -> int:
        """How many rows to take at once, given the number that suits a CPU's cache."""
        return max(in_cache, self._room(bytes_each)) if self.batched else in_cache

    def batch(self, on_cpu: int, jobs: int, bytes_each: int) -> int:
        """How many of the starts, folds or chains to put in one compiled call."""
        return min(jobs, self._room(bytes_each)) if self.batched else on_cpu

    def _room(self, bytes_each: int) -> int:
        return max(1, self.memory // (_SHARE * max(bytes_each, 1)))
