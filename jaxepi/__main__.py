"""`python -m jaxepi`."""

from jaxepi.cli.main import run

run()
