"""Runs the benchmarks, on whatever device JAX finds, and writes each part's table."""

import argparse
import compileall
import importlib
import os
from pathlib import Path

PARTS = (
    "native",
    "ensembles",
    "solves",
    "jobs",
    "scaling",
    "noises",
    "individuals",
    "sensitivity",
    "accuracy",
    "fitting",
    "filtering",
    "calibration",
    "coverage",
    "gpu",
    "release",
    "trust",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default all)")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="also write each table and plot there")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    from benchmarks import timing
    from jaxepi import runtime

    # Some parts time new processes. Installed packages, the peers among them, have bytecode; a checkout may not.
    compileall.compile_dir(Path(runtime.__file__).parent, quiet=1)
    for name in options.parts or PARTS:
        runtime.claim_cores()
        with jax.enable_x64(True):
            sections, figure = importlib.import_module(f"benchmarks.{name}").run()
        text = "\n\n".join(
            [f"# Benchmark: {name}", f"Written by `python -m benchmarks {name}`. {timing.machine()}", *sections]
        )
        print(text, end="\n\n", flush=True)
        if options.out:
            stem = f"{name}-{timing.label()}"
            options.out.mkdir(parents=True, exist_ok=True)
            picture = f"\n\n![A plot of the table above]({stem}.png)" if figure else ""
            (options.out / f"{stem}.md").write_text(f"{text}{picture}\n", encoding="utf-8")
            if figure:
                figure.savefig(options.out / f"{stem}.png")


if __name__ == "__main__":
    main()
