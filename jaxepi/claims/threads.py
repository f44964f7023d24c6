"""Checks many claims. Each file has a thread, so that one compiles while another computes."""

import queue
import threading
from collections.abc import Iterator, Mapping, Sequence

from jaxepi import machine, runtime
from jaxepi.claims.claim import Claim
from jaxepi.claims.finding import Finding
from jaxepi.claims.points import Memory
from jaxepi.progress import track

_MOST_THREADS = 4
"""Each holds its own compiled programs and paths, and there are never more than cores."""


def findings_of(claims: Sequence[Claim], samples: int | None, seed: int, devices: int | None) -> list[Finding]:
    """A finding for each claim, in their order. The claims of one file share their work."""
    memories = {claim.origin: Memory(seed, devices) for claim in claims}
    if len(memories) == 1:
        return [Finding(claim, memories[claim.origin], samples) for claim in track(claims, "claims")]
    stopped = threading.Event()
    try:
        finished = zip(track(claims, "claims"), _as_they_finish(claims, memories, samples, stopped), strict=True)
        found = {finding.claim: finding for _, finding in finished}
    finally:
        stopped.set()
    return [found[claim] for claim in claims]


def _as_they_finish(
    claims: Sequence[Claim], memories: Mapping[str, Memory], samples: int | None, stopped: threading.Event
) -> Iterator[Finding]:
    turns = threading.Semaphore(min(_MOST_THREADS, machine.cores()))
    done: queue.SimpleQueue[Finding | BaseException] = queue.SimpleQueue()

    @runtime.own_settings()
    def work(origin: str) -> None:
        with turns:
            try:
                for claim in claims:
                    if claim.origin == origin and not stopped.is_set():
                        done.put(Finding(claim, memories[origin], samples))
            except BaseException as error:
                done.put(error)

    # The threads of an executor are waited for at exit, and Ctrl-C would then wait for the claims at hand.
    for origin in memories:
        threading.Thread(target=work, args=(origin,), daemon=True).start()
    for _ in claims:
        if isinstance(finding := done.get(), BaseException):
            raise finding
        yield finding
