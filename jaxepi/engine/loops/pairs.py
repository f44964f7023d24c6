"""The embedded Runge-Kutta pairs of an adaptive solve. Each takes one step of dy/dθ = change(θ, y) from θ = 0 to 1.

The caller folds the step's length into `change`, so that a step of no length needs no care.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State, combine, flatten, kept_apart, weighted, with_row
from jaxepi.engine.loops.pieces import NODES, through

Change = Callable[[Array, Array], Array]


class Embedded(NamedTuple):
    """The end of a step, the estimate of its error, and the (COEFFICIENTS, n) polynomial of the way there."""

    y: Array
    error: Array
    powers: Array


# The coefficients of Tsitouras (2011). The last stage is taken at the step's end, so its row holds the weights.
_STAGE_ROWS = (
    (),
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_STAGES = len(_STAGE_ROWS)
_MATRIX = np.array([row + (0.0,) * (_STAGES - len(row)) for row in _STAGE_ROWS])
_FRACTIONS = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
_WEIGHTS_OF_ORDER_4 = (
    0.09468075576583945,
    0.009183565540343254,
    0.4877705284247616,
    1.234297566930479,
    -2.7077123499835256,
    1.866628418170587,
    1 / 66,
)
_DENSE_WEIGHTS = np.transpose(
    [
        -1.0530884977290216 * np.polymul([1, -1.3299890189751412], [1, -1.4364028541716351, 0.7139816917074209]),
        0.1017 * np.array([1, -2.1966568338249754, 1.2949852507374631, 0]),
        2.490627285651253 * np.array([1, -2.3853564547206165, 1.5780346820809248, 0]),
        -16.548102889244902 * np.poly([1.2171292729553325, 0.6162040603780009, 0]),
        47.37952196281928 * np.poly([1.2030712083723627, 0.6580472926535473, 0]),
        -34.87065786149661 * np.poly([1.2, 2 / 3, 0]),
        2.5 * np.poly([1, 0.6, 0]),
    ]
)
"""(4, stages) What each stage adds to the coefficients of θ⁴, θ³, θ² and θ."""
_SUMS = np.vstack([_MATRIX[-1], _MATRIX[-1] - _WEIGHTS_OF_ORDER_4, _DENSE_WEIGHTS])
"""The weights of the stages in the step's change, in its error, and in those coefficients."""


def tsit5(change: Change, y: Array) -> Embedded:
    """Tsitouras's explicit pair of orders 5 and 4, with its dense output of order 4.

    diffrax has the same pair. On a small model its general loop over the stages takes several times as long, and its
    import as long as a thousand solves.
    """

    def stage(slopes: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        number, fraction, weights = row
        return with_row(slopes, number, change(fraction, y + _combined(weights, slopes))), None

    rows = jnp.arange(_STAGES), jnp.asarray(_FRACTIONS, y.dtype), jnp.asarray(_MATRIX, y.dtype)
    slopes = lax.scan(stage, jnp.zeros((_STAGES, len(y)), y.dtype), rows)[0]
    return _embedded(y, _combined(jnp.asarray(_SUMS, y.dtype), slopes))


def tsit5_written_out(change: Callable[[Array, State], State], y: State) -> Embedded:
    """The same pair for many solves under `vmap`.

    Each variable keeps an array of its own, so that the solves lie along the vector units. That halves their time, and
    takes longer to compile.
    """
    change = jax.jit(change)
    start = kept_apart(lambda: y)
    slopes: list[State] = []

    def stage(fraction: float, row: tuple[float, ...]) -> State:
        return change(jnp.asarray(fraction, y[0].dtype), combine(start, *zip(row, slopes, strict=True)))

    for fraction, row in zip(_FRACTIONS, _STAGE_ROWS, strict=True):
        slopes.append(kept_apart(functools.partial(stage, fraction, row)))
    return _embedded(flatten(y), jnp.stack([flatten(weighted(*zip(row, slopes, strict=True))) for row in _SUMS]))


def _embedded(y: Array, sums: Array) -> Embedded:
    return Embedded(y + sums[0], sums[1], jnp.concatenate([sums[2:], y[None]]))


def _combined(weights: Array, slopes: Array) -> Array:
    """Σ weights[..., i] slopes[i]. It is written out, so that it fuses with its neighbours."""
    terms = [weights[..., stage, None] * slopes[stage] for stage in range(_STAGES)]
    return sum(terms[1:], terms[0])


def kvaerno5(change: Change, y: Array, rtol: Array, atol: Array) -> Embedded:
    """Kværnø's implicit pair of orders 5 and 4, from diffrax. The tolerances are those of its chord iteration."""
    import diffrax

    term: Any = diffrax.ODETerm(lambda fraction, y, _: change(jnp.asarray(fraction), y))
    tolerances: dict[str, Any] = {"rtol": rtol, "atol": atol}
    # Of diffrax's loops over the stages, only the bounded one can be differentiated in both modes.
    solver: Any = diffrax.Kvaerno5(scan_kind="bounded", root_finder=diffrax.VeryChord(**tolerances))
    zero = jnp.zeros(())
    one = jnp.ones(())
    end, error, dense, *_ = solver.step(term, zero, one, y, None, solver.init(term, zero, one, y, None), False)
    samples = jax.vmap(solver.interpolation_cls(t0=zero, t1=one, **dense).evaluate)(jnp.asarray(NODES))
    return Embedded(end, error, through(samples, y))
