"""`jaxepi.check`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxepi import catalog, runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, run_record
from jaxepi.claims.claim import Claim, read_claims
from jaxepi.claims.search import SUPPORTED
from jaxepi.claims.threads import findings_of
from jaxepi.engine.layout import chosen_layout
from jaxepi.errors import choose, finite, located, numerical, whole
from jaxepi.results.report import Report

_EVIDENCE = "A supported claim withstood the search. That is evidence, and never a proof."
_CLASSICS = "classics"
_MOST_SAMPLES = 10**7


@runtime.own_settings()
@numerical("the check")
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
        claims: A claim file, the name of one in the catalog, or "classics" for all of the field's classic
            results. By default those of the five papers.
        only: The ids of the claims to check.
        samples: How many points to sample for each claim, in place of the file's number.
        values: Values to hold fixed, whatever their ranges. With all of them given, one point is checked.
        seed: The seed.
        devices: How many devices to use, by default all.
    """
    samples = None if samples is None else whole("samples", samples, 1, _MOST_SAMPLES)
    seed = whole("seed", seed, 0)
    chosen_layout(devices)  # It refuses a bad number of devices before any work is done.
    found = [claim for origin in (catalog.CLAIMS if claims is None else [os.fspath(claims)]) for claim in _read(origin)]
    if claims is None:
        found.sort(key=_numbers_in_id)
    ids = [claim.id for claim in found]
    wanted = checks.names("claim", [only] if only in ids else only, ids) or ids
    with located("--set"):
        given = {name: finite(name, value) for name, value in (values or {}).items()}
        chosen = [claim.pinned(given) if given else claim for claim in found if claim.id in wanted]
    findings = findings_of(chosen, samples, seed, devices)
    asked = {"claims": claims and os.fspath(claims), "only": only and wanted}
    run = run_record("check", None, devices, **asked, samples=samples, set=given, seed=seed)
    notes = (_EVIDENCE,) if any(finding.verdict == SUPPORTED for finding in findings) else ()
    return announced(Report(_findings=findings, run=run, notes=notes))


def _numbers_in_id(claim: Claim) -> list[int]:
    """What puts "1.9" before "1.10". A variant, such as "1.9-delay", stays beside its claim."""
    return [int(number) for number in claim.id.partition("-")[0].split(".")]


def _read(origin: str) -> list[Claim]:
    if origin not in catalog.CLAIMS and (Path(origin).suffix or os.sep in origin or os.path.isfile(origin)):
        return read_claims(Path(origin), origin)
    files = catalog.CLAIMS | catalog.CLASSICS
    names = catalog.CLASSICS if choose("claim file", origin, [*files, _CLASSICS]) == _CLASSICS else [origin]
    return [claim for name in names for claim in read_claims(files[name], name)]
