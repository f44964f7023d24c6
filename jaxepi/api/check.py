"""`jaxepi.check`."""

import os
import queue
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxepi import catalog, runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, run_record
from jaxepi.claims.claim import Claim, read_claims
from jaxepi.claims.finding import Finding
from jaxepi.claims.points import Memory
from jaxepi.errors import choose, finite, located, whole
from jaxepi.progress import track
from jaxepi.results.report import Report

_EVIDENCE = "A supported claim withstood the search. That is evidence, and never a proof."


@runtime.double_precision()
def check(
    claims: checks.PathLike | None = None,
    *,
    only: str | Iterable[str] | None = None,
    samples: int | None = None,
    values: Mapping[str, float] | None = None,
    seed: int = 0,
    devices: int | None = None,
) -> Report:
    """Searches for counterexamples to claims.

    Args:
        claims: A claim file, or the name of one in the catalog. By default those of all five papers.
        only: The ids of the claims to check.
        samples: How many points to sample for each claim, in place of the file's number.
        values: Values to hold fixed, whatever their ranges. With all of them given, one point is checked.
        seed: The seed.
        devices: How many devices to use, by default all.
    """
    samples, seed = None if samples is None else whole("samples", samples, 1, 10**7), whole("seed", seed, 0)
    runtime.devices(devices)
    found = [claim for origin in (catalog.CLAIMS if claims is None else [os.fspath(claims)]) for claim in _read(origin)]
    if claims is None:
        found.sort(key=lambda claim: [int(number) for number in claim.id.partition("-")[0].split(".")])
    ids = [claim.id for claim in found]
    wanted = checks.names("claim", [only] if only in ids else only, ids) or ids
    with located("--set"):
        given = {name: finite(name, value) for name, value in (values or {}).items()}
        chosen = [claim.pinned(given) if given else claim for claim in found if claim.id in wanted]
    findings = _findings(chosen, samples, seed, devices)
    run = run_record(
        "check",
        None,
        devices,
        claims=claims and os.fspath(claims),
        only=only and wanted,
        samples=samples,
        set=given,
        seed=seed,
    )
    return announced(Report(_findings=findings, run=run, notes=(_EVIDENCE,)))


def _findings(claims: list[Claim], samples: int | None, seed: int, devices: int | None) -> list[Finding]:
    """Each file has a thread, so that one compiles while another computes. Within a file, claims share their work."""
    origins = list(dict.fromkeys(claim.origin for claim in claims))
    memories = {origin: Memory(seed, devices) for origin in origins}
    if len(origins) == 1:
        return [Finding(claim, memories[claim.origin], samples) for claim in track(claims, "claims")]
    turns, stopped = threading.Semaphore(min(4, runtime.cores())), threading.Event()
    done: queue.SimpleQueue[Finding | BaseException] = queue.SimpleQueue()

    @runtime.double_precision()
    def work(origin: str) -> None:
        with turns:
            try:
                for claim in claims:
                    if claim.origin == origin and not stopped.is_set():
                        done.put(Finding(claim, memories[origin], samples))
            except BaseException as error:
                done.put(error)

    found = {}
    try:
        for index in track(range(len(claims)), "claims"):
            for origin in origins if not index else ():
                threading.Thread(target=work, args=(origin,), daemon=True).start()
            if isinstance(finding := done.get(), BaseException):
                raise finding
            found[finding.claim] = finding
    finally:
        stopped.set()
    return [found[claim] for claim in claims]


def _read(origin: str) -> list[Claim]:
    if origin in catalog.CLAIMS or not (Path(origin).suffix or os.sep in origin or os.path.isfile(origin)):
        return read_claims(catalog.CLAIMS[choose("claim file", origin, catalog.CLAIMS)], origin)
    return read_claims(Path(origin), origin)
