"""An axis of groups, such as age bands or regions, that meet through a contact matrix."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, ResultWarning, whole
from jaxepi.model.axes import MOST_CELLS, Axis
from jaxepi.model.parts import Numbers

_UNBALANCED = 0.1
_CLEARLY_BETTER = 4
"""A survey's contacts miss the balance by some percent. A matrix looks transposed if its own miss by more than the
first share, and turning it divides that by the second number."""


class Groups(Axis):
    """Gives every compartment one entry for each group.

    Rates may call `x.contact(v)`, which is `contacts @ v`, and `x.sum(v)`. So the force of infection is
    `p.beta * x.contact(x.I / x.N)`.

    Args:
        names: The names of the groups, or their number.
        contacts: `contacts[i][j]` is how many members of group j one member of group i meets in unit time. A row
            belongs to the susceptible group. By default each group meets only itself, once.
    """

    def __init__(self, names: int | Sequence[str], contacts: Numbers | None = None) -> None:
        super().__init__()
        if isinstance(names, str) or not hasattr(names, "__len__"):
            names = [str(index + 1) for index in range(whole("the number of groups", names, 1, MOST_CELLS))]
        labels = np.array([str(name) for name in np.asarray(names)])
        if not len(labels) or len(set(labels)) < len(labels):
            raise InputError("the groups need one or more names, all different")
        self.shape = labels.shape
        self.labels = {"group": labels}
        self.weights = np.ones(labels.shape)
        self.contacts = None if contacts is None else _matrix(contacts, len(labels))
        self.operations = {"contact": lambda x, p: self._contact, "sum": lambda x, p: self.total}

    def _contact(self, y: Array) -> Array:
        y = jnp.broadcast_to(y, self.shape)
        if self.contacts is None:
            return y
        return jnp.matmul(self.contacts.astype(jnp.result_type(y, float)), y, precision="highest")

    def check_population(self, population: np.ndarray) -> None:
        """A meeting has two sides, so N[i] contacts[i][j] should equal N[j] contacts[j][i]."""
        if self.contacts is None:
            return
        meetings = population[:, None] * [self.contacts, self.contacts.T]
        given, turned = (np.abs(total - total.T).sum() / (total.sum() or 1) for total in meetings)
        if given > _UNBALANCED and turned < given / _CLEARLY_BETTER:
            warnings.warn(
                "The contact matrix looks transposed: with these group sizes its contacts balance only when it is "
                "turned. Row i must hold the contacts of one member of the susceptible group i.",
                ResultWarning,
                stacklevel=2,
            )


def _matrix(given: Numbers, size: int) -> np.ndarray:
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"the contact matrix must be {size} rows of {size} numbers") from None
    if matrix.shape != (size, size):
        found = " by ".join(map(str, matrix.shape)) or "one number"
        raise InputError(f"the contact matrix must be {size} by {size}, a row and a column for each group, not {found}")
    if len(wrong := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))):
        row, column = wrong[0]
        raise InputError(
            f"the contact matrix has {matrix[row, column]:g} in row {row + 1}, column {column + 1}; contacts "
            "are zero or more"
        )
    return matrix
