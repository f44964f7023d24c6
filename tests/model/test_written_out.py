"""The printed equations are read back by Python's own `eval`, and must give the drift and the noise that are run."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from pytest import approx
from scipy import special
from scipy.interpolate import CubicSpline

import jaxepi as je
from jaxepi import catalog
from jaxepi.engine.drivers.environment import key_of
from jaxepi.model.model import equations_of
from tests.support import model

TIME = 3.7
FUNCTIONS = {
    name: getattr(np, name)
    for name in ["exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor", "mod", "trunc", "interp", "matmul"]
}
FUNCTIONS |= {"where": np.where, "min": np.minimum, "max": np.maximum, "pi": np.pi, "erf": special.erf}
FUNCTIONS |= {
    "sum": lambda array: array.sum(axis=-1),
    "entry": lambda array, place: array[int(place)],
    "piecewise": lambda t, *rest: rest[2 * np.searchsorted(rest[1::2], t, side="right")],
    "spline": lambda t, *rest: CubicSpline(rest[::2], rest[1::2], bc_type="natural")(t),
}


def course(index, t, shape):
    """Any smooth past, which differs between the compartments and along the axis."""
    return 1.3 + np.sin(index + 0.7 * t + np.linspace(0, 1, math.prod(shape)).reshape(shape))


class Reader:
    """Evaluates the printed lines along that past."""

    def __init__(self, subject, **names):
        self.model = subject
        self.axis = equations_of(subject).declared.axis
        self.lines = dict(line.split(" = ", 1) for line in je.describe(subject).written_out)
        self.names = FUNCTIONS | dict(subject.parameters) | dict(self.axis.coordinates) | names
        self.names |= {"integral": lambda y: (y * self.axis.weights).sum(), "at": self.value}
        self.names["contact"] = lambda y: self.axis.contacts @ y

    def value(self, name, t):
        if name in self.model.compartments:
            return course(self.model.compartments.index(name), t, self.axis.shape)
        return self.read(self.lines[name], t)

    def read(self, text, t=TIME, **increments):
        source = re.sub(r"( o)? (d(?:t|[WN]\d*))\b", r" * \2", text).replace("^", "**")
        for place, group in enumerate(self.axis.labels.get("group", ())):
            source = source.replace(f"[{group}]", f"[{place}]")
        for name in [*self.model.compartments, *(key for key in self.lines if re.fullmatch(r"(?!d[A-Zx])\w+", key))]:
            source = re.sub(rf"(?<![\w']){name}\(", f"at('{name}', ", source)
            source = re.sub(rf"(?<![\w']){name}\b", f"at('{name}', t)", source)
        zeros = dict.fromkeys(re.findall(r"\bd(?:t|[WN]\d*)\b", source), 0)
        return eval(source, self.names | zeros | increments | {"t": t})

    def change(self, **increments):
        """The change of each compartment for these increments, as one array."""
        drift = increments.get("dt", 0)
        return self.stacked(
            self.read(self.lines[f"d{name}"], **increments)
            if f"d{name}" in self.lines
            else drift * self.read(self.lines[f"d{name}/dt"])
            for name in self.model.compartments
        )

    def stacked(self, parts):
        return np.array([np.broadcast_to(part, self.axis.shape) for part in parts])

    def arguments(self, system, **environment):
        values = self.model.values | {key_of(name): np.float64(value) for name, value in environment.items()}
        lags = system.lags(values)
        y = tuple(jnp.asarray(self.value(name, TIME)) for name in self.model.compartments)
        lagged = tuple(course(read.variable, TIME - lags[read.delay], self.axis.shape) for read in system.reads)
        return np.float64(TIME), y, lagged, values


def assert_same_dynamics(subject, **environment):
    """Without noise a Stratonovich model has the drift that it declares."""
    reader = Reader(subject, **environment)
    equations = equations_of(subject)
    noisy = equations.system()
    system = noisy if equations.declared.shocks else equations.system(noise=False)
    given = reader.arguments(system, **environment)
    units = [tuple(map(np.full, noisy.brownians, row)) for row in np.eye(len(noisy.brownians))]
    drift, noises = jax.jit(lambda *own: (system.drift(*own), [noisy.noise(*own, unit) for unit in units]))(*given)
    assert reader.change(dt=1) == approx(np.array(drift), rel=1e-12)
    for number, noise in enumerate(noises, 1):
        assert reader.change(**{f"dW{number}": 1, "dW": 1}) == approx(np.array(noise), rel=1e-12)


def assert_typesets(latex):
    """mathtext has no environments, so their rows and cells are set side by side."""
    aligned, _, sentences = latex.partition("\n\\end{align*}\n")
    inline = re.split(r"(?<!\\)\$", sentences)
    assert len(inline) % 2
    assert not re.search(r"[%#&_{}\\]", "".join(inline[::2]).replace(r"\^o", ""))
    for formula in [*aligned.splitlines()[1:], *inline[1::2]]:
        assert not re.search(r"(?<!\\)[%#$]", formula)
        flat = re.sub(r"\\(begin|end)\{\w+\}|\\Big[lr]|\\\\|(?<!\\)&|\\&", " ", formula)
        MathTextParser("path").parse(f"${flat}$")


ENVIRONMENTS = {"sis_regimes": {"regime": 1}, "sis_ou": {"x": 0.4}}
WITH_OWN_TESTS = "siqr_age", "siqs_spatial", "sir_latency"


@pytest.mark.parametrize("name", [name for name in catalog.MODELS if name not in WITH_OWN_TESTS])
def test_the_catalog_reads_back(name, x64):
    assert_same_dynamics(je.load(name), **ENVIRONMENTS.get(name, {}))


TYPED = """
calculus = "stratonovich"
compartments = { S = 9, I = "1 / a" }
parameters = { a = 0.3, b = 1.7, tau = 0.6 }
history = { I = "exp(t / b)" }
definitions = { force = "(1 + a * cos(2 * pi * t / 12)) * I / (S + I)", late = "force(t - tau) - -a" }
pulses.campaign = { from = "S", amount = "a * S", first = 1, every = "b" }
[flows]
one = { from = "S", to = "I", rate = "late(t - 2 * tau) * S - a / (b * I) / S", noise = "a - I", brownian = "z" }
two = { from = "I", rate = "-(a - S)^2 + (-a)^2 + 2^-I + a^b^S + (a^b)^S", noise = "S / 3", brownian = "z" }
three = { from = "I", rate = "piecewise(t, a, 2, b, 5, 0) * spline(t, 0, a, 3, b, 9, 1)", noise = "demographic" }
four = { to = "S", rate = "(1 < t < 4) * 1.23456789012e-5 - where(not S > I or a == b, 1, 2) / (a / b)" }
"""
GROUPS = """
groups = { names = ["young", "old"], contacts = [[3, 1], [2, 5]] }
compartments = { S = [9, 8], I = 1 }
parameters = { beta = [0.3, 0.7], tau = 2, M = [[1, 2], [3, 4]] }
definitions.N = "S + I"
flows.infection = { from = "S", to = "I", rate = "beta * S * contact(I(t - tau) / N)", noise = "0.1 * I" }
flows.recovery = { from = "I", rate = "I * S[old] / sum(N) + sum(M * S)" }
"""


def in_python(rate, **more):
    more = {"parameters": {"a": 0.3, "b": 1.7}} | more
    return je.Model(compartments={"S": 1.0, "I": 1.0}, flows={"f": je.Flow("S", "I", rate)}, **more)


@jax.jit
def remainder(a, b):
    return a - b


def awkward(x, p):
    terms = [
        (x.t % 2) * (x.t // 1.5) - (p.a - (x.S - x.I)) / (p.b / x.I),
        jnp.where((x.S > x.I) | ~(x.t > 1), p.a, -p.b) * jnp.clip(x.S, 0.1, 0.9),
        jax.nn.sigmoid(-x.S) + jnp.log1p(x.I) * jnp.expm1(p.a) + x.I**-2 + (-x.S) ** 2 + (x.S**p.a) ** p.b,
        jnp.interp(x.t, jnp.array([0.0, 5.0]), jnp.array([p.a, p.b])) * jnp.sin(2 * jnp.pi * x.t / 7),
        jnp.array([p.a, p.b, 4.0])[x.regime] * x.t.astype(int) + remainder(x.S, p.a),
        jax.lax.cond(x.S > 1, lambda: x.I * 2, lambda: x.S) * x.ago(p.a).ago(p.b).I * x.ago(p.a + 1).t / 3,
    ]
    return sum(terms)


def by_group(x, p):
    return x.S * (p.mixing @ (x.I / jnp.sum(x.S))) + x.I[1] * x.contact(x.S) / x.sum(x.I)


CHAIN = {"regime": je.Markov(lambda p: jnp.array([[0, p.a, 1], [p.b, 0, 1], [1, 1, 0]]))}
MIXING = {"parameters": {"mixing": [[1, 2], [3, 4]]}, "axis": je.Groups(["a", "b"], [[3, 1], [1, 5]])}
SUBJECTS = {
    "typed": lambda: (model(TYPED), {}),
    "groups": lambda: (model(GROUPS), {}),
    "traced": lambda: (in_python(awkward, environment=CHAIN), {"regime": 1}),
    "traced groups": lambda: (in_python(by_group, **MIXING), {}),
}


@pytest.mark.parametrize("kind", SUBJECTS)
def test_awkward_arithmetic_reads_back_and_typesets(kind, x64):
    subject, environment = SUBJECTS[kind]()
    assert_same_dynamics(subject, **environment)
    assert_typesets(je.describe(subject).to_latex())


def test_the_sense_of_the_noise_the_pulses_and_the_start_are_given():
    found = je.describe(model(TYPED))
    assert " o dW1" in found.written_out[0]
    assert r"\circ \mathrm{d}W_{1}" in found.to_latex()
    assert "S(t+) - S(t-) = -a * S, at t = 1 + n * b for whole n >= 0" in found.written_out
    assert found.written_out[-3:] == ("S(0) = 9", "I(0) = 1 / a", "I(t) = exp(t / b), for t < 0")
    assert any("Stratonovich" in note for note in found.notes)
    assert any("Itô" in note for note in je.describe("sis").notes)


def test_age_and_space_have_their_derivatives_and_boundaries(x64):
    ageing = je.load("siqr_age")
    reader = Reader(ageing)
    system = equations_of(ageing).system()
    t, y, lagged, values = reader.arguments(system)
    for name, part, drift in zip(ageing.compartments, y, jax.jit(system.drift)(t, y, lagged, values), strict=True):
        births = reader.read(
            next(own for own in je.describe(ageing).written_out if f"{name}(age" in own).split("= ")[-1]
        )
        reaction = reader.read(reader.lines[f"d{name}/dt"].removeprefix(f"-d{name}/dage"))
        expected = jax.jit(reader.axis.transport)(part, reaction) + births * reader.axis.entry
        assert np.asarray(drift) == approx(np.asarray(expected), rel=1e-9)
    spreading = je.describe("siqs_spatial")
    assert spreading.written_out[1].startswith("dI/dt = d2 * laplacian(I) + k * S * I")
    assert "0 <= x <= 100, with no-flux boundaries" in spreading.notes[0]


def test_a_distributed_delay_an_environment_and_a_jump_are_as_a_paper_has_them():
    delayed = je.describe("sir_latency").to_latex()
    assert r"\beta\,S\,\int_0^\infty f_{\mathrm{latency}}(s)\,I(t - s)\,\mathrm{d}s - \gamma\,I" in delayed
    assert "dx = -reversion * x dt + noise dW" in je.describe("sis_ou").written_out
    assert je.describe("sir_jumps").written_out[1].endswith("- rate * jump * I) dt + jump * I dN")
    grouped = je.describe(model(GROUPS)).to_latex()
    assert r"\beta_{i}\,S_{i}\,\sum_{j} {C}_{i j}\,\frac{I_{j}(t - \tau)}{N_{j}}" in grouped
    assert r"\sum_{j} M_{i,j}\,S_{j}" in grouped


def doubled(x, p):
    y = x.I
    for _ in range(40):
        y = y * jnp.cos(y)
    return y


@pytest.mark.parametrize(
    ("rate", "more", "reason"),
    [
        (lambda x, p: jax.lax.fori_loop(0, 3, lambda _, y: y * x.S, x.I), {}, "scan"),
        (lambda x, p: jnp.cumsum(x.I), MIXING, "cumsum"),
        (lambda x, p: (x.I[:, None] * p.mixing).sum(axis=0), MIXING, "operation"),
        (lambda x, p: x.S * jnp.sum(x.I), {"axis": je.Space(1, 4)}, "reduce_sum"),
        (doubled, {}, "too long"),
    ],
)
def test_what_has_no_formula_is_said_to_have_none(rate, more, reason):
    found = je.describe(in_python(rate, **more))
    assert found.written_out[1] == "dI/dt = <the rate of flow 'f'>"
    assert re.match(f"<the rate of flow 'f'> cannot be written out, since it .*{reason}", found.notes[-1])


NAMES = r"""
name = "$50 % of_it$"
groups.names = ['0-4 $x$', '65+ % \b^~{&#', "été"]
compartments = { W = 1, I_s_2 = 1, "感染" = 0, _x__ = 0 }
parameters = { beta1 = 1, beta_1 = 2, "β" = 3, beta = 4, lambda = 5, Omega_max = 6, "taux_é" = 7, i = 1 }
flows.'100% $a_b$ \input{x}' = { from = "W", to = "I_s_2", rate = "beta1 * beta_1 * β * beta * W", noise = "i" }
flows.other = { from = "I_s_2", to = "感染", rate = "lambda * Omega_max * taux_é * _x__ * W['0-4 $x$']" }
"""


@pytest.mark.filterwarnings("ignore:Glyph")
def test_awkward_names_stay_text_and_stay_apart(command, tmp_path):
    (path := tmp_path / "m.toml").write_text(NAMES, encoding="utf-8")
    run = command("models", path, "--latex", "--plot", tmp_path / "flows.svg")
    assert run.status == 0, run.err
    assert_typesets(run.out)
    assert r"\input" not in run.out
    assert r"\lambda\,\Omega_{\mathrm{max}}" in run.out
    assert r"\mathrm{d}B_{j}" in run.out
    symbols = re.findall(r"\$([^$]*) = \d\$", run.out.splitlines()[-1])
    assert len(set(symbols)) == 8
    assert (tmp_path / "flows.svg").stat().st_size


def test_no_label_of_a_flow_diagram_lies_on_another_or_outside():
    figure = je.describe("seiqs_pulse").plot()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == 2 + 7 + 17 + 1
    assert all(box.count_overlaps(boxes) == 1 and figure.bbox.contains(*box.min) for box in boxes)


def test_latex_and_a_plot_need_a_model(command):
    assert "--latex needs a model" in command("models", "--latex").err
