"""Refuses a run that could not fit or finish, before its memory is taken. docs/reference/limits.md lists them."""

from jaxepi import machine
from jaxepi.errors import InputError

MOST_MEASURED_PATHS = 100_000_000
MOST_MEASURED_STEPS = 100_000_000
"""For an exponent or a long run. Long before either, its other errors outweigh what more could gain."""
MOST_STEPS_TO_OWN_HORIZON = 10_000_000
"""An exponent's own horizon is some hundreds of its own steps, so beyond this a step is a slip of the pen."""

_BYTES_NOTED_OF_A_PATH = 40
"""Its fate and what the observers note, in the parts and in the joined whole."""
_BYTES_A_SAVED_SCALAR = 24
"""A double, before a call of the solver, after it, and on the host."""
_GIGABYTE = 1e9


def check_measurement(paths: int | None, until: float | None, dt: float | None) -> None:
    """Refuses what is known so far of the ensemble for an exponent or a long run."""
    if paths and paths > MOST_MEASURED_PATHS:
        raise InputError(
            f"an exponent or a long run takes up to {MOST_MEASURED_PATHS:,} paths, not {paths:,}. Lower --paths"
        )
    if until and dt and until / dt > MOST_MEASURED_STEPS:
        raise InputError(
            f"the run to t = {until:.4g} needs {until / dt:.3g} steps, and the limit for an exponent or a long run is "
            f"{MOST_MEASURED_STEPS:,}. Raise --dt or lower --until"
        )


def check_given_step(horizon: float, dt: float) -> None:
    """Refuses a step that the user gave for an exponent whose horizon comes from the model's rates."""
    if horizon / dt > MOST_STEPS_TO_OWN_HORIZON:
        raise InputError(
            f"the exponent needs a run to t = {horizon:.4g}, which is {horizon / dt:.3g} steps of {dt:g}, and the "
            f"limit is {MOST_STEPS_TO_OWN_HORIZON:,}. Raise --dt or leave it out"
        )


def check_ensemble(paths: int) -> None:
    """Refuses more paths than the host can keep notes of."""
    check_memory(_BYTES_NOTED_OF_A_PATH * paths, f"the notes on {paths:,} paths", "Lower --paths")


def check_saved(times: int, scalars: int) -> None:
    """Refuses a single solution whose saved states the host cannot keep."""
    needed = _BYTES_A_SAVED_SCALAR * times * scalars
    check_memory(needed, f"{times:,} saved states", "Save fewer times, or use a coarser axis")


def check_memory(needed: float, what: str, remedy: str, available: int | None = None) -> None:
    """Refuses something that needs more bytes than are `available`, which by default are all of the host's."""
    available = machine.memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{what} would not fit in memory: {needed / _GIGABYTE:.3g} GB are needed, and there are "
            f"{available / _GIGABYTE:.3g}. {remedy}"
        )
