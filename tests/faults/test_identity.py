"""A checkpoint goes on only with its own model, however that is written."""

import json
import shutil

import jax
import jax.numpy as jnp
import pytest
import xarray
from pytest import approx

import jaxepi as je
from jaxepi.model.identity import fingerprint, structure_of
from tests.support import CASES, ROOT, model

FORMAT_1 = ROOT / "tests/fixtures/format1"
CAPPED = """
compartments = { S = 900, I = 100 }
parameters = { beta = 0.001, gamma = 0.2 }
definitions = { unused = "S + 1" }
flows.infection = { from = "S", to = "I", rate = "beta * S * I", noise = "0.1 * I" }
flows.recovery = { from = "I", to = "S", rate = "gamma * min(I, 500)" }
"""
RICH = """
compartments = { S = "900 + 0 * a", I = 100 }
parameters = { a = 1 }
history = { I = "where(t < -5000, 0, 100)" }
groups = { names = 2, contacts = [[1, 2], [2, 1]] }
environment.w = { kind = "ou", mean = 0, reversion = 1, noise = "a" }
delays.d = { kind = "gamma", mean = 3, shape = 2 }
pulses.dose = { from = "S", amount = "min(S, 70)", every = 7 }
pulses.shock = { to = "I", amount = "size", rate = 1, size = "uniform(0, 1)" }
flows.one = { from = "S", to = "I", rate = "exp(w) * contact(I(t - d)) * (t < 40 or t > 41)", noise = "max(I, 0.01)" }
flows.two = { from = "I", rate = "I(t - a) / (S + 2) - S(t - 2 * a)" }
"""
RUN = {"times": [0.1], "dt": 0.05, "paths": 64}


def test_a_model_that_differs_only_far_from_one_is_refused_and_a_rewritten_one_goes_on(tmp_path):
    path = tmp_path / "c.nc"
    je.simulate(model(CAPPED), **RUN, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(je.InputError, match="differs in: equations"):
        je.simulate(model(CAPPED.replace("500", "20")), **RUN, checkpoint=path, resume=True)
    assert path.read_bytes() == before

    stored = xarray.load_dataset(path)
    stored["array1"][:] = 77
    stored.to_netcdf(path, engine="h5netcdf")
    flows = {
        "cure": je.Flow("I", "S", lambda x, p: jnp.minimum(500.0, x.I) * p.gamma),
        "catch": je.Flow("S", "I", lambda x, p: x.force * x.S, lambda x, p: x.I * 0.1),
    }
    rewritten = je.Model(
        compartments={"S": 900, "I": 100},
        parameters={"gamma": 0.2, "beta": 0.001},
        definitions={"force": lambda x, p: x.I * p.beta},
        flows=flows,
    )
    assert je.simulate(rewritten, **RUN, checkpoint=path, resume=True).mean["S"] == approx([77])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("t > 41", "t > 42"),
        ("t < 40", "t <= 40"),
        ("-5000", "-6000"),
        ("0 * a", "1 * a"),
        ("[2, 1]]", "[2, 1.000001]]"),
        ('noise = "a"', 'noise = "2 * a"'),
        ("shape = 2", "shape = 3"),
        ("min(S, 70)", "min(S, 71)"),
        ("every = 7", "every = 8"),
        ("uniform(0, 1)", "uniform(0, 2)"),
        ("max(I, 0.01)", "max(I, 0.02)"),
        ("I(t - d)", "I"),
        ("I(t - a)", "I(t - 2 * a)"),
        ("/ (S + 2)", "* (S + 2)"),
        ("- S(t", "+ S(t"),
        ('{ from = "I", rate', '{ from = "I", to = "S", rate'),
    ],
)
def test_every_part_of_a_declaration_counts(x64, old, new):
    assert RICH.count(old) == 1
    assert structure_of(model(RICH.replace(old, new))) != structure_of(model(RICH))


@pytest.mark.both
def test_what_a_python_function_closes_over_counts_in_tables_and_in_loops(x64):
    def digest(level, cap):
        def rate(x, p):
            looped = jax.lax.fori_loop(0, 2, lambda _, y: jnp.minimum(y, cap), x.I)
            return jnp.interp(x.t, jnp.array([0, 40, 41, 42.0]), jnp.array([1, 1, level, 1.0])) * jax.nn.relu(looped)

        return structure_of(je.Model(compartments={"I": 1}, flows={"out": je.Flow("I", None, rate)}))

    assert digest(2, 500) == digest(2, 500)
    assert len({digest(2, 500), digest(3, 500), digest(2, 20)}) == 3


@pytest.mark.parametrize(
    ("first", "second", "changed", "message"),
    [
        ({"passage": lambda x, p: x.I > 101}, {"passage": lambda x, p: x.I > 102}, CAPPED, "equations"),
        ({"passage": "unused < 9"}, {"passage": "unused < 9"}, CAPPED.replace("S + 1", "S + 2"), "equations"),
        ({"individuals": True}, {}, CAPPED, "individuals"),
    ],
    ids=["function", "definition", "flag"],
)
def test_what_a_run_asks_beside_the_model_counts(tmp_path, monkeypatch, first, second, changed, message):
    def only_save(_, request):
        request.store.save(1, [])
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxepi.api.simulate.run_resolved", only_save)
    with pytest.raises(KeyboardInterrupt):
        je.simulate(model(CAPPED), **RUN, **first, checkpoint=tmp_path / "c.nc")
    monkeypatch.undo()
    with pytest.raises(je.InputError, match=message):
        je.simulate(model(changed), **RUN, **second, checkpoint=tmp_path / "c.nc", resume=True)


def test_models_have_the_fingerprints_that_the_first_release_gave_them(x64):
    given = json.loads((FORMAT_1 / "fingerprints.json").read_text())
    assert {name: fingerprint(je.load(CASES / name if "." in name else name)) for name in given} == given


def test_a_checkpoint_of_the_first_release_says_how_little_it_can_check(tmp_path):
    path = shutil.copy(FORMAT_1 / "checkpoint.nc", tmp_path)
    text = (FORMAT_1 / "model.toml").read_text()
    with pytest.warns(je.ResultWarning, match="only at a few states"):
        je.sweep(model(text), {"beta": [0.1, 0.4]}, checkpoint=path, resume=True)
    with pytest.raises(je.InputError, match="equations"):
        je.sweep(model(text.replace("0.01 *", "0.02 *")), {"beta": [0.1, 0.4]}, checkpoint=path, resume=True)
