"""`jaxepi.describe`."""

from jaxepi import runtime
from jaxepi.api.record import run_record
from jaxepi.files.models import ModelLike, load
from jaxepi.results.description import Description


@runtime.own_settings()
def describe(model: ModelLike) -> Description:
    """Writes a model out: its differential equations as text and as LaTeX, and its flow diagram. Nothing is run.

    Args:
        model: A model, a catalog name, a path, or the result of a fit.
    """
    return Description(load(model), run_record("models", None))
