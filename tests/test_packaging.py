"""A fresh checkout installs itself, and a wheel and a git URL each install outside the checkout.

The README's other command, scripts/test, is what .ci/run begins with in its fresh clone.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT


def run(*arguments, cwd):
    # With a PYTHONPATH, this checkout could answer in the place of what was installed.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"PYTHON": sys.executable}
    done = subprocess.run(list(map(str, arguments)), cwd=cwd, env=env, check=False, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def copy_of_the_source(folder):
    for name in ("jaxepi", "scripts", "examples"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def test_the_readmes_first_command_works_alone_with_only_the_declared_dependencies(tmp_path):
    source = copy_of_the_source(tmp_path / "source")
    first_command = re.search(r"^scripts/run [^#\n]+", (source / "README.md").read_text(), re.MULTILINE)[0]
    assert "The disease dies out." in run(*first_command.split(), cwd=source)
    shutil.rmtree(source)  # The environment is large, and pytest keeps the folders of its last runs.


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_jaxepi_runs_the_main_job_and_has_its_claims(way, tmp_path):
    """The dependencies are borrowed from this environment."""
    source = copy_of_the_source(tmp_path / "source")
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    if way == "git":
        for step in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            run("git", *step.split(), cwd=source)
        package = f"git+{source.as_uri()}"
    else:
        run(*pip, "wheel", "--no-deps", source, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    run(*pip, "--python", "env/bin/python", "install", "--no-deps", package, cwd=tmp_path)
    shutil.rmtree(source)
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    assert (site / "jaxepi/py.typed").exists()
    found = json.loads(run("env/bin/jaxepi", "stability", "siqs_saturated", "--json", cwd=tmp_path))
    assert [exponent["verdict"] for exponent in found["exponents"]["infected"].values()] == ["stable", "unstable"]
    assert "1 supported" in run("env/bin/jaxepi", "check", "--only", "2.15", cwd=tmp_path)
