"""A wheel and a git URL each install outside the checkout. Their dependencies are borrowed from this environment."""

import json
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT


def run(*arguments, cwd):
    return subprocess.run(list(map(str, arguments)), cwd=cwd, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_jaxepi_runs_the_main_job_and_has_its_claims(way, tmp_path):
    source, pip = tmp_path / "source", [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    shutil.copytree(ROOT / "jaxepi", source / "jaxepi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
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
