import json
import re
import shlex

import pytest
from pytest import approx

import jaxepi as je
from jaxepi import catalog
from tests.support import REFERENCE

SIRS = """
infected = ["I"]
compartments = { S = 0.9, I = 0.1, R = 0 }
parameters = { beta = 2, gamma = 1, w = 0.2, tau = 1, s = 0.1 }
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I", noise = "s * S * I" }
recovery = { from = "I", to = "R", rate = "gamma * I" }
waning = { from = "R", to = "S", rate = "w * R" }
"""
RANGES = "ranges = { beta = [0.2, 5], gamma = [0.2, 2], w = [0.05, 1] }"


@pytest.fixture(scope="module")
def claims(tmp_path_factory):
    """Writes one claim about a model from none of the papers."""
    folder = tmp_path_factory.mktemp("my claims")
    (folder / "sirs.toml").write_text(SIRS)

    def write(then, assume=(), head=RANGES + "\nnoise = false\nsamples = 64", statement=""):
        body = f"statement = {json.dumps(statement)}\nassume = {json.dumps(list(assume))}\nthen = {json.dumps(then)}"
        (folder / "claims.toml").write_text(f'model = "sirs.toml"\n{head}\n[claims."c.1"]\n{body}')
        return folder / "claims.toml"

    return write


@pytest.mark.parametrize(
    ("then", "assume", "verdict"),
    [
        ("r0 == beta / gamma and count(endemic) == (r0 > 1)", [], "supported"),
        ("endemic(I) == w * (1 - 1 / r0) / (w + gamma) and converges(endemic)", ["r0 > 1"], "supported"),
        ("root(disease_free, I) == 0", ["r0 == 1"], "supported"),
        ("r0 == beta / (gamma + w / 1000)", [], "refuted"),
        ("highest(I) <= endemic(I)", ["r0 > 1", "I < endemic(I)"], "refuted"),
        ("beta < 1", ["r0 == 1"], "refuted"),
        ("root(disease_free) < 0", ["r0 < 1", "beta > 2 * gamma"], "vacuous"),
        ("floquet < 1", [], "undecided"),
    ],
)
def test_each_verdict(claims, then, assume, verdict):
    assert je.check(claims(then, assume)).claims[0]["verdict"] == verdict


def test_a_violation_in_a_thousandth_of_the_box_is_found_and_rounded(claims):
    hidden = "where(3.1 < beta < 3.58 and 0.71 < gamma < 0.89 and 0.52 < w < 0.615, -r0, r0) > 0"
    for seed in range(5):
        values = je.check(claims(hidden, head=RANGES), seed=seed).claims[0]["counterexample"]["set"]
        assert (3.1 < values["beta"] < 3.58, max(len(str(value)) for value in values.values()) <= 5) == (True, True)


def test_the_optimiser_finds_what_sampling_cannot(claims):
    needle = "(r0 - 3)^2 + (gamma - 1)^2 + (w - 0.5)^2 > 1e-4"
    assert je.check(claims(needle, head=RANGES)).claims[0]["counterexample"]["set"] == approx(
        {"beta": 3, "gamma": 1, "w": 0.5}, abs=0.04
    )


def test_slow_convergence_is_never_refuted(claims):
    head = "ranges = { w = [1e-9, 1e-7] }\nnoise = false\nsamples = 4"
    assert je.check(claims("converges(endemic)", head=head)).claims[0]["verdict"] == "undecided"


@pytest.mark.both
def test_a_long_way_to_an_equilibrium_with_a_negative_part_is_no_escape(command):
    # By the closed form S* = 12.4, I* = 7.4 and Q* = -145, hundreds of times the start. Claim 4.19 is true.
    point = "mu=0.39 mu1=0.39 mu2=0.39 mu3=0.02 gamma=0.58 alpha=2 beta=0.66 k=0.15 noise=0 S=0.1 I=0.22 Q=0.15"
    settings = [word for one in point.split() for word in ("--set", one)]
    (found,) = command("check", "siqs_growth", "--only", "4.19", *settings, "--json").json["claims"]
    assert found["verdict"] == "supported"


def test_chance_and_coarse_steps_refute_no_true_claim(claims):
    head = "ranges = { beta = [0.2, 5], s = [0.1, 1.5] }\nsamples = 128"
    for then in ("almost_sure(I) == beta - gamma - s^2 / 2", "lowest(I) >= 0"):
        assert je.check(claims(then, head=head)).claims[0]["verdict"] != "refuted"
    assert je.check(claims("mean_square(I) < 0", ["almost_sure(I) < 0"], head=head)).claims[0]["verdict"] == "refuted"


def test_html_in_a_statement_stays_text(command, claims, tmp_path):
    run = command("check", claims("r0 < 1", statement="<script>alert(1)</script> [red]"), "--html", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in page
    assert "<code>r0 &lt; 1</code>" in page
    assert ("<script" in page, "[red]" in run.out) == (False, True)
    assert [source[:15] for source in re.findall(r'src="([^"]*)', page)] == ["data:image/png;"]


@pytest.mark.parametrize(
    ("then", "head", "message"),
    [
        ("r00 < 1", RANGES, "Did you mean 'r0'"),
        ("root(endemc) < 0", RANGES, "Did you mean 'endemic'"),
        ("almost_sure(J) < 0", RANGES, "unknown compartment 'J'"),
        ("r0 + 1", RANGES, "is a number"),
        ("r0 < 1", "ranges = { bta = [0, 1] }", "Did you mean 'beta'"),
        ("r0 < 1", "ranges = { beta = [2, 1] }", r"\[low, high\]"),
        (
            "d9 < 1",
            "[definitions]\nd0 = 'w'\n" + "\n".join(f"d{i + 1} = '{' + '.join([f'd{i}'] * 9)}'" for i in range(9)),
            "more than 20,000 terms",
        ),
    ],
)
def test_a_bad_claim_is_refused(claims, then, head, message):
    with pytest.raises(je.InputError, match=message):
        je.check(claims(then, head=head))


def test_a_claim_file_cannot_run_code(tmp_path):
    (tmp_path / "m.py").write_text("raise SystemExit")
    (tmp_path / "c.toml").write_text('model = "m.py:x"\nclaims.a.then = "r0 < 1"')
    with pytest.raises(je.InputError, match="cannot run code"):
        je.check(tmp_path / "c.toml")


def labels():
    listed = json.loads((REFERENCE / "paper_claims.json").read_text())["claims"]
    return {
        claim["id"]: {"TRUE": "supported", "FALSE": "refuted"}.get(claim["verdict"], "undecided") for claim in listed
    }


def test_the_catalog_holds_every_claim_of_the_papers():
    ids = {key for path in catalog.CLAIMS.values() for key in re.findall(r'claims\."(.*)"', path.read_text())}
    assert {key.removesuffix("-corrected") for key in ids} == set(labels())


NOTHING_TO_COMPUTE = {"4.11": "undecided", "4.23": "undecided"}
"""A quoted textbook lemma, and a change of variables."""


@pytest.mark.parametrize("origin", catalog.CLAIMS)
def test_every_verdict_on_the_papers(origin):
    found = {claim["id"]: claim["verdict"] for claim in je.check(origin).claims}
    expected = labels() | NOTHING_TO_COMPUTE
    assert set(found) == set(re.findall(r'claims\."(.*)"', catalog.CLAIMS[origin].read_text()))
    assert found == {key: "supported" if key.endswith("-corrected") else expected[key] for key in found}


@pytest.mark.parametrize(
    ("origin", "only"),
    [
        ("siqs_saturated", "2.1,2.4,2.6,2.6-corrected,2.7,2.9,2.10,2.14,2.17"),
        ("siqs_growth", "4.5,4.8,4.8-corrected,4.15,4.17,4.19,4.21,4.27"),
        ("seiqs", "3.9,3.20,3.21"),
    ],
)
def test_a_part_of_the_papers_and_the_commands_that_reproduce_it(command, origin, only):
    for claim in je.check(origin, only=only, seed=1).claims:
        assert claim["verdict"] == labels().get(claim["id"], "supported"), claim["id"]
        if claim["counterexample"] and claim["id"] in ("2.6", "2.9", "2.17", "4.21", "3.21"):
            (again,) = command(*shlex.split(claim["counterexample"]["command"])[1:], "--json").json["claims"]
            assert (again["tried"], again["counterexample"]["set"]) == (1, claim["counterexample"]["set"])
