"""Asks XLA to compile a loop over small arrays as one CPU kernel.

Left alone, XLA's CPU runtime dispatches each operation by itself, which costs ten times the arithmetic of one path.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

_PLAIN = frozenset(
    """abs add add_any and argmax argmin broadcast_in_dim ceil clamp closed_call concatenate cond convert_element_type
    bitcast_convert_type copy cos custom_jvp_call div dot_general dynamic_slice dynamic_update_slice eq exp expm1 floor
    gather ge gt integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not or pad polynomial pow
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem remat2 reshape rev round rsqrt scan scatter scatter-add select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stop_gradient sub tanh
    transpose while xor optimization_barrier stack unstack
    nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max maybe_set""".split()
)
"""What such a kernel is known to be able to hold. The last line holds those of Equinox's loops, which diffrax uses."""


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, inside a `jit` that is not differentiated. Anything unusual is compiled in the usual way."""
    whole = jax.jit(function)
    if jax.default_backend() != "cpu" or not _PLAIN.issuperset(_primitives(whole.trace(*arguments).jaxpr.jaxpr)):
        return whole(*arguments)
    return set_xla_metadata(whole(*arguments), xla_cpu_small_call="true", inlineable="false")
