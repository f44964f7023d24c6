"""Each limit of the manual is refused at once, and before its memory is taken."""

import io
import os
import subprocess
import sys
import zipfile

import openpyxl
import pytest

import jaxepi as je
from jaxepi import machine
from jaxepi.files import cell_count

FORKING = """
import os, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import jaxepi, numpy
from jaxepi.cli.main import main

jaxepi.analyze, jaxepi.check, jaxepi.fit, jaxepi.simulate, jaxepi.stability, jaxepi.sweep
for line in sys.stdin:
    if not os.fork():
        seconds, call = line.split(maxsplit=1)
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds)))
        try:
            os._exit(eval(call))
        except jaxepi.InputError as error:
            print(error, file=sys.stderr)
            os._exit(2)
    print("status", os.waitstatus_to_exitcode(os.wait()[1]), file=sys.stderr)
"""
"""Runs each line in a fresh process. They share the imports, which take one of the 5 seconds, and the kernel ends any
that computes for more than the other four, on all its cores together."""
SIS = """
infected = ["I"]
compartments = { S = 1, I = 0.1 }
flows.infection = { from = "S", to = "I", rate = "S * I" }
flows.growth = { to = "S", rate = "S * (1 - S)" }
"""
DOUBLING = "".join(f'd{level + 1} = "d{level} + d{level}"\n' for level in range(40))


def decay(rate="x", rest=""):
    return f'compartments = {{ x = 1 }}\nflows.decay = {{ from = "x", rate = "{rate}" }}\n{rest}'


def workbook(rows):
    """An xlsx file with rows of a thousand cells."""
    openpyxl.Workbook().save(blank := io.BytesIO())
    row = b"<row><c><v>1</v></c>" + b"<c />" * 999 + b"</row>"
    with zipfile.ZipFile(blank) as parts, zipfile.ZipFile(made := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as book:
        for name in parts.namelist():
            book.writestr(name, parts.read(name).replace(b"<sheetData>", b"<sheetData>" + row * rows), compresslevel=1)
    return made.getvalue()


LIMITS = {
    "file": ("simulate FILE", lambda: "#" * 5_000_001, "limit of 5 MB"),
    "length": ("simulate FILE", lambda: decay("x+" * 10_000 + "x"), "limit is 20,000"),
    "depth": ("simulate FILE", lambda: decay("(" * 101 + "x" + ")" * 101), "more than 100 levels"),
    "terms": (
        "check FILE",
        lambda: (
            f'model = "sir"\nranges.beta = [0, 1]\nclaims.c.then = "d40 > 0"\n[definitions]\nd0 = "beta"\n{DOUBLING}'
        ),
        "more than 20,000 terms",
    ),
    "table": ("fit sir FILE", lambda: bytes(100_000_001), "limit of 100 MB"),
    "cells": ("fit sir FILE", lambda: '1,2,3,4,5,6,7,8,9,"0"\n' * 2_000_001, "limit of 20,000,000 cells"),
    "cells in xlsx": ("fit sir FILE", lambda: workbook(20_001), "limit of 20,000,000 cells"),
    "space": ("simulate FILE", lambda: decay(rest="space = { length = [1, 1], cells = 3000 }"), "limit is 4,194,304"),
    "age": ("simulate FILE", lambda: decay(rest="age = { oldest = 80, bands = 2001 }"), "to 2,000"),
    "breaks": (
        "simulate FILE",
        lambda: decay(rest=f"age = {{ oldest = 1e6, breaks = {[*range(1, 2002)]} }}"),
        "2,000 bands",
    ),
    "6,000 unknowns": ("stability FILE", lambda: SIS + "space = { length = 1, cells = 3000 }", "2,500 unknowns"),
    "80,000 unknowns": ("stability FILE", lambda: SIS + "space = { length = [1, 1], cells = 200 }", "2,500 unknowns"),
    "unknowns in theory": ("analyze FILE", lambda: SIS + "groups = { names = 40000 }", "2,500 unknowns"),
    "steps": ("simulate sis --dt 1e-9 --until 10", str, "limit is 2.15e+09"),
    "pulses": (
        "simulate FILE --until 2100",
        lambda: decay(rest='pulses.dose = { to = "x", amount = "1", every = 1e-3 }'),
        "limit is 2,000,000",
    ),
    "switches": ("simulate FILE --until 1e7", lambda: decay("x * max(sin(t), 0)"), "more than 2,000,000"),
    "steps of a fit": ("fit sir FILE --observe I=I", lambda: "t,I\n1,1\n2,2\n1e7,3\n", "more than 50,000 steps"),
    "sets": ("sweep sir --vary beta=0:1:1001 --vary gamma=0:1:1000", str, "limit is 1,000,000"),
    "paths of an exponent": ("stability sis --paths 2e9", str, "100,000,000 paths"),
    "step of an exponent": ("stability sis --dt 1e-7", str, "limit is 10,000,000"),
    "steps of an exponent": ("stability sis --dt 1e-7 --until 100", str, "is 100,000,000"),
    "history": ("simulate siqs_saturated --dt 1e-8 --until 10", str, "for its history"),
    "history of an exponent": (
        "stability FILE --dt 1e-6 --until 30",
        lambda: decay("x(t - 1)").replace('" }', '", noise = "x" }'),
        "would not fit in memory",
    ),
    "saved states": (
        f"simulate FILE --times {','.join(map(str, range(5000)))}",
        lambda: decay(rest="groups = { names = 100000 }"),
        "would not fit in memory",
    ),
    "kept paths": ("simulate sis --paths 1e6 --keep 1e6", str, "would not fit in memory"),
    "individuals": ("stability sis --individuals --paths 2e8", str, "would not fit in memory"),
}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Gives the exit status of a call, and what it printed."""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}

    def run(call, seconds=4):
        print(seconds, call, file=process.stdin, flush=True)
        printed = ""
        while not (line := process.stdout.readline()).startswith("status"):
            assert line, printed
            printed += line
        return int(line.split()[1]), printed

    with subprocess.Popen([sys.executable, "-u", "-c", FORKING], env=environment, **pipes) as process:
        yield run


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_refused_within_5_seconds_and_4_gb(capped, tmp_path, name):
    arguments, make, message = LIMITS[name]
    content = make()
    (path := tmp_path / "input.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    status, printed = capped(f"main({[str(path) if word == 'FILE' else word for word in arguments.split()]})")
    path.unlink()
    assert (status, message in printed) == (2, True), printed


def test_an_adaptive_solve_gives_up_long_before_its_limit(capped, tmp_path):
    """It must compile and run to learn its pace, which a slow machine cannot do in the time of a refusal."""
    (path := tmp_path / "m.toml").write_text(decay("cos(t)"))
    status, printed = capped(f"main(['simulate', {str(path)!r}, '--until', '1e10'])", seconds=10)
    assert (status, "more than 20,000,000 steps" in printed) == (1, True), printed


def test_too_many_saved_times_are_refused(capped):
    """A command line cannot hold as many."""
    assert capped("jaxepi.simulate('sis', times=numpy.arange(3e7))") == (2, "give between 1 and 1,000,000 times\n")


@pytest.mark.parametrize(
    ("text", "separator", "cells"),
    [('a,"b,\nc"\n\n\n1,\n', ",", 4), ("é   b\n 1  2\n", " ", 4), ("a\t\tb\n", "\t", 3)],
)
def test_what_is_no_cell_does_not_count_towards_the_limit(text, separator, cells):
    assert cell_count.in_text(text, separator) == cells


CONTAINERS = {
    "cgroup 2, limited above its own group": {
        "cgroup": "0::/job/step",
        "mountinfo": "29 23 0:26 / HERE/fs rw shared:4 - cgroup2 cgroup2 rw",
        "fs/job/memory.max": "1000000",
        "fs/job/cpu.max": "250000 100000",
        "fs/job/step/memory.max": "max",
        "fs/job/step/cpu.max": "max 100000",
    },
    "cgroup 1, with only its own group mounted": {
        "cgroup": "4:memory:/docker/a1\n2:cpu,cpuacct:/docker/a1",
        "mountinfo": "7 6 0:3 /docker/a1 HERE/m ro - cgroup cgroup rw,memory\n"
        "8 6 0:4 /docker/a1 HERE/c ro - cgroup cgroup rw,cpu,cpuacct",
        "m/memory.limit_in_bytes": "1000000",
        "c/cpu.cfs_quota_us": "250000",
        "c/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_has_its_own_cores_and_memory(tmp_path, monkeypatch, kind):
    for name, content in CONTAINERS[kind].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content.replace("HERE", str(tmp_path)) + "\n")
    monkeypatch.setattr(machine, "_OWN", tmp_path)
    monkeypatch.setattr(machine, "memory", machine.memory.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine.memory()) == (3, 1_000_000)
    with pytest.raises(je.InputError, match="would not fit in memory"):
        je.simulate("sis", paths=1000, keep=1000)
