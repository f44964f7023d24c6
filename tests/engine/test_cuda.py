"""Every hot program lowers for CUDA, in the accelerator's layout, with no call back to the host."""

import contextlib

import jax
import pandas as pd
import pytest

import jaxepi as je
from jaxepi import runtime
from jaxepi.engine import batches, ensemble, population
from jaxepi.fitting import slope
from tests.support import KERMACK, ROOT, model, scalar


class Lowered(Exception):
    pass


DATA = pd.DataFrame({"t": [1, 2, 3, 4], "I": [2, 1, 1.5, 1]})
JOBS = {
    "run_tile": lambda: je.simulate("seiqs_pulse", until=10, dt=0.1, paths=10**6, totals="onset", passage="I < 0.1"),
    "run_lane": lambda: je.sweep("siqs_saturated", {"beta": [0.02]}),
    "_slope": lambda: je.fit("siqs_saturated", DATA, free="beta,tau"),
    "run_filter": lambda: je.fit(scalar("-x", "s", s=1), DATA, observe={"I": "x"}, free="s", starts=1),
    "_solve_one": lambda: je.check("siqr", only="0.10"),
    "spread": lambda: je.simulate("siqs_spatial", until=1),
}


def lowered_for_cuda(function, *arguments):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    return text


@pytest.mark.parametrize("name", JOBS)
def test_the_programs_behind_the_commands(name, monkeypatch):
    on_each = runtime.on_each

    def lowering(*given, **options):
        program = on_each(*given, **options)

        def run(*arguments):
            if name in lowered_for_cuda(program, *arguments):
                raise Lowered
            return program(*arguments)

        return run

    monkeypatch.setattr(runtime, "on_each", lowering)
    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    with contextlib.ExitStack() as stack:
        for cached in (ensemble.compiled_tiles, population.compiled_lanes, batches._program, slope._program):
            cached.cache_clear()
            stack.callback(cached.cache_clear)
        with pytest.raises(Lowered):
            JOBS[name]()


def test_the_backward_passes(x64):
    for run in (
        je.pure.paths(ROOT / "benchmarks/siqs_saturated.toml", [10], dt=0.01, paths=4096),
        je.pure.solution(model(KERMACK), [5]),
    ):
        lowered_for_cuda(
            jax.jit(jax.grad(lambda values, run=run: sum(part.sum() for part in run(values).values()))), {"b": 1.0}
        )
