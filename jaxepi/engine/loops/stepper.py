"""One step of a tile of paths: the history, the scheme, the drivers and the pulses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State, across, combine, sqrt, sum_by_path, weighted
from jaxepi.engine.delays.history import CubicHistory, LinearHistory, Look, Reading, Ring
from jaxepi.engine.drivers.driver import SIZE, Firing, Outcome
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.drivers.normals import BRIDGE, DRIVER_START, STEPS, UNIFORM_START, UNIFORMS, Normals
from jaxepi.engine.loops.mesh import ON_GRID, Mesh
from jaxepi.engine.loops.peaks import Peaks
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.schemes import KEEPING_POSITIVE, Field, Lag
from jaxepi.engine.structure.timing import Stretch, held_within
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

_STAGES = (0, 0.5, 1)
_PASSES = 5
"""A step that reads its own cubic is repeated. From a constant first guess, each pass gains one order."""


class Paths(NamedTuple):
    """A tile of paths at one node: the state, its history, and each driver's own state. The path is the last axis."""

    y: State
    ring: Ring
    drivers: tuple[State, ...]


class Tick(NamedTuple):
    """Everything about a step that is the same for all paths.

    Attributes:
        step: Its number.
        t: When it starts.
        h: Its length.
        root: √h, in the precision of the state.
        fires: Which pulses fire at its end, or None if there are none.
        look: Where it writes and reads the history, or None if there is none.
        between: The times whose rates it reads, or None if they never switch.
        prepared: What each driver has prepared for it.
    """

    step: Array
    t: Array
    h: Array
    root: Array
    fires: Array | None
    look: Look | None
    between: Stretch | None
    prepared: tuple[Any, ...]


class Record(NamedTuple):
    """What happened within a step.

    Attributes:
        polynomial: The coefficients of the path as a polynomial in the fraction of the step, lowest power first.
        lagged: The delayed values at its start.
        environment: What the drivers added to the values.
        log_ratio: The sum of the drivers' `log_ratio`, or None if none has one.
        fault: With whole individuals, the code of what kept each path from going on, or 0.
        marked: With exact events, when the plan's mark first held, or infinity.
        peaks: With exact events, the peaks of the plan's signals.
    """

    polynomial: tuple[State, ...]
    lagged: State
    environment: Mapping[str, Array]
    log_ratio: Array | None = None
    fault: Array | None = None
    marked: Array | None = None
    peaks: Peaks | None = None


class Stepper:
    """Steps one system with one set of values, on the paths of `normals`. Build it inside the traced function."""

    def __init__(self, system: System, plan: Plan, values: Values, dt: ArrayLike, normals: Normals) -> None:
        self.system = system
        self.plan = plan
        self.normals = normals
        self.mesh = Mesh(system, plan, values, dt)
        self.values = jax.tree.map(lambda value: jnp.asarray(value, plan.dtype), system.with_coefficients(values))
        kind = CubicHistory if plan.scheme.dense else LinearHistory
        self.history: CubicHistory | LinearHistory = kind(system, plan, self.mesh, self.values)
        self._prepared = () if self.mesh.size else self._prepare(self.mesh.dt)

    def _prepare(self, h: Array) -> tuple[Any, ...]:
        return tuple(driver.prepare(h, self.values) for driver in self.system.drivers)

    def start(self) -> Paths:
        """The paths at t = 0, before any pulse there."""
        system = self.system

        def driver_state(place: int) -> State:
            def draw() -> Array:
                return self.draw(jnp.zeros(1), DRIVER_START)[place][0]

            return system.drivers[place].start(draw, self.mesh.dt, self.values)

        paths = Paths((), {}, tuple(map(driver_state, range(len(system.drivers)))))
        paths = paths._replace(y=self.first_state(paths))
        return paths._replace(ring=self.history.start(self.stored(paths))) if system.keeps_history else paths

    def first_state(self, paths: Paths) -> State:
        """The state at t = 0 of paths whose drivers have started. A memory may have read their environments."""
        system = self.system
        if system.memories and (environment := self.environment(paths)):
            initial = across(lambda around: system.initial(self.values | around))(environment)
        else:
            initial = tuple(part[..., None] for part in system.initial(self.values))
        return tuple(
            jnp.broadcast_to(part.astype(dtype), (*part.shape[:-1], self.normals.width))
            for part, dtype in zip(initial, system.dtypes(self.plan.dtype), strict=True)
        )

    def stored(self, paths: Paths) -> State:
        """What the history keeps of the paths."""
        if not isinstance(self.history, LinearHistory):
            return paths.y
        environment = self.environment(paths)
        return paths.y + tuple(environment[key_of(name)] for name in self.history.environments)

    def ticks(self, steps: Array, until: Array | None = None) -> Tick:
        """The ticks of many steps, along a first axis. With `until`, they end at that time."""
        mesh = self.mesh

        def tick(step: Array) -> Tick:
            t = mesh.time(step)
            h = mesh.time(step + 1) - t if mesh.size else mesh.dt
            h = h if until is None else until - t
            root = sqrt(jnp.where(h > mesh.slack(t), h, 0)).astype(self.plan.dtype)
            fires = mesh.fires(step + 1) if self.plan.capacity.pulses else None
            look = self.history.look(step, t, h) if self.system.keeps_history else None
            prepared = self._prepare(h) if mesh.size or until is not None else self._prepared
            return Tick(step, t, h, root, fires, look, mesh.stretch(step), prepared)

        return jax.vmap(tick)(steps)

    def draw(self, steps: Array, family: int = STEPS, in_turn: bool = False) -> State:
        """Each driver's random numbers for many steps, along a first axis. Steps `in_turn` follow one another."""
        drivers = self.system.drivers
        of_normals = tuple(driver.shape for driver in drivers if not driver.takes_uniforms)
        of_uniforms = tuple(driver.shape for driver in drivers if driver.takes_uniforms)
        source = self.normals
        normals = iter(source.draw_in_turn(of_normals, steps) if in_turn else source.draw(of_normals, steps, family))
        uniforms = iter(source.draw(of_uniforms, steps, UNIFORM_START if family == DRIVER_START else UNIFORMS))
        return tuple(next(uniforms if driver.takes_uniforms else normals) for driver in drivers)

    def digested(self, ticks: Tick, z: State) -> tuple[Any, ...]:
        """What each driver makes of its numbers for those steps."""
        given = zip(self.system.drivers, z, ticks.prepared, strict=True)
        return tuple(
            jax.vmap(driver.digest, (0, 0, None))(numbers, prepared, self.values) for driver, numbers, prepared in given
        )

    def increments(self, z: State, root: Array) -> State:
        """The Brownian increments over a time root², from each driver's normals."""
        pairs = zip(self.system.drivers, z, strict=True)
        return tuple(increment for driver, numbers in pairs for increment in driver.increments(numbers, root))

    def environment(self, paths: Paths) -> dict[str, Array]:
        """What the drivers add to the values of each path."""
        pairs = zip(self.system.drivers, paths.drivers, strict=True)
        return {name: value for driver, state in pairs for name, value in driver.environment(state).items()}

    def advance(self, paths: Paths, tick: Tick, z: State, dw: State) -> tuple[Paths, Record]:
        """Takes one step with the drivers' numbers `z` and the increments `dw`, and then any pulse at its end."""
        drivers = self.system.drivers
        environment = self.environment(paths)
        outcomes = self.outcomes(paths, tick, z)
        clocks = [
            (driver.name, outcome.firings) for driver, outcome in zip(drivers, outcomes, strict=True) if outcome.firings
        ]

        y = paths.y
        for name, (before, _) in clocks:
            y = self._shocked(name, before, y, tick, environment)
        record, ring = self._step_and_store(paths, y, tick, dw, environment)
        y = evaluate(record.polynomial, 1)
        for name, (_, after) in reversed(clocks):
            y = self._shocked(name, after, y, tick, environment)
        if clocks:
            # Spread evenly over the step, the firings give each time inside it the right mean.
            record = record._replace(polynomial=(paths.y, combine(y, (-1, paths.y))))
        if ratios := [outcome.log_ratio for outcome in outcomes if outcome.log_ratio is not None]:
            record = record._replace(log_ratio=sum(ratios[1:], ratios[0]))
        if (fires := tick.fires) is not None:
            end = (tick.t + tick.h).astype(self.plan.dtype)
            jumps = across(lambda y, around: self.system.jump(end, y, self.values | around, fires))(y, environment)
            y = combine(y, (1, jumps))
        return Paths(y, ring, tuple(outcome.state for outcome in outcomes)), record

    def outcomes(self, paths: Paths, tick: Tick, z: State) -> list[Outcome]:
        """What each driver does in a step."""
        given = zip(self.system.drivers, paths.drivers, z, tick.prepared, strict=True)
        return [driver.advance(state, numbers, prepared, self.values) for driver, state, numbers, prepared in given]

    def cut(self, paths: Paths, node: Array, time: Array) -> tuple[Tick, Record, State]:
        """The step from a node, cut off at a time inside it, and the state then. The paths stay at the node."""
        ticks = self.ticks(node[None])
        tick, z = jax.tree.map(lambda part: part[0], (ticks, self.digested(ticks, self.draw(node[None]))))
        record = self.advance(paths, tick, z, self.increments(z, tick.root))[1]
        return tick._replace(h=time - tick.t), record, self.within(record, node, time)

    def _shocked(self, clock: str, firing: Firing, y: State, tick: Tick, environment: Values) -> State:
        """The state after a clock's pulses, on the paths where it fires. They read the time in the step's middle."""
        middle = (tick.t + tick.h / 2).astype(self.plan.dtype)
        around = {**environment, SIZE: firing.size.astype(self.plan.dtype)}
        jumps = across(lambda y, around: self.system.shocks[clock](middle, y, self.values | around))(y, around)
        return combine(y, (1, tuple(jnp.where(firing.fires, part, 0) for part in jumps)))

    def record_like(self, paths: Paths) -> Record:
        """The shapes and precisions of the Record of a step, without its `log_ratio`."""

        def any_record() -> Record:
            zero = jnp.zeros((), self.plan.dtype)
            readings = dict.fromkeys(_STAGES, Reading(self.system.steady_reads(paths.y)))
            dw = tuple(jnp.zeros((*shape, self.normals.width), zero.dtype) for shape in self.system.brownians)
            return self._apply_scheme(paths.y, readings, (zero, zero, None), dw, self.environment(paths))

        return jax.eval_shape(any_record)

    def lagged(self, paths: Paths, tick: Tick) -> State:
        """The delayed values with which a step of a scheme that is not dense will start."""
        if tick.look is None:
            return ()
        assert isinstance(self.history, LinearHistory)
        reading = self.history.read(self.history.write(paths.ring, tick.look, self.stored(paths)), tick.look)[0]
        return self.lag(*reading)(paths.y)

    def within(self, record: Record, step: Array, time: Array) -> State:
        """The state at a time inside a step. With noise, a Brownian bridge supplies the variance that a line lacks.

        A scheme that keeps paths positive takes the line wherever the bridge would cross zero.
        """
        fraction = self.mesh.fraction(step, time)
        y = evaluate(record.polynomial, fraction)
        if not self.system.brownians:
            return y
        t = self.mesh.time(step)
        variance = jnp.where(fraction > ON_GRID, fraction * (1 - fraction) * (self.mesh.time(step + 1) - t), 0)
        z = tuple(part[0] for part in self.draw(step[None], BRIDGE))
        dw = self.increments(z, sqrt(variance).astype(self.plan.dtype))
        start = held_within(t.astype(self.plan.dtype), self.mesh.stretch(step))

        def bridge(y: State, lagged: State, environment: Values, dw: State) -> State:
            return self.system.noise(start, y, lagged, self.values | environment, dw)

        bridged = combine(y, (1, across(bridge)(record.polynomial[0], record.lagged, record.environment, dw)))
        if self.plan.scheme not in KEEPING_POSITIVE or not self.system.boundaries:
            return bridged
        crosses = sum(
            sum_by_path((bridged[v] <= 0) & (y[v] >= 0) & (bridged[v] != y[v])) for v, *_ in self.system.boundaries
        )
        return tuple(jnp.where(crosses > 0, line, on_bridge) for line, on_bridge in zip(y, bridged, strict=True))

    def _step_and_store(
        self, paths: Paths, y: State, tick: Tick, dw: State, environment: Values
    ) -> tuple[Record, Ring]:
        """The scheme's step from y, which is the state of the paths after any firing."""
        history = self.history
        look = tick.look
        t = tick.t.astype(self.plan.dtype)
        h = tick.h.astype(self.plan.dtype)

        def step(ring: Ring, recalled: Values | None = None) -> Record:
            readings = history.read(ring, look) if look else dict.fromkeys(_STAGES, Reading(()))
            record = self._apply_scheme(y, readings, (t, h, tick.between), dw, {**environment, **(recalled or {})})
            return record._replace(environment=environment)

        if look is None:
            return step({}), {}
        if isinstance(history, LinearHistory):
            # Writing before reading lets XLA update the ring in place.
            ring = history.write(paths.ring, look, self.stored(paths))
            return step(ring, history.recalled(ring, look) if self.system.recalls else None), ring

        def improve(guess: Record, _: None) -> tuple[Record, None]:
            return step(history.write(paths.ring, look, guess.polynomial, trial=True)), None

        if self.plan.overlap:
            still = tuple(map(jnp.zeros_like, paths.y))
            lagged = self.system.steady_reads(paths.y)
            record = lax.scan(improve, Record((paths.y, still, still, still), lagged, environment), length=_PASSES)[0]
        else:
            record = step(paths.ring)
        return record, history.write(paths.ring, look, record.polynomial)

    def lag(self, past: State, present: State | None) -> Lag:
        """The delayed values of a Reading, as a function of the state."""
        if present is None:
            return lambda _: past
        return lambda y: tuple(a + w * y[v] for a, w, (_, v) in zip(past, present, self.system.reads, strict=True))

    def _apply_scheme(
        self,
        y: State,
        readings: dict[float, Reading],
        span: tuple[Array, Array, Stretch | None],
        dw: State,
        environment: Values,
    ) -> Record:
        t, h, between = span
        system = self.system
        scheme = self.plan.scheme

        def one_path(y: State, pasts: list[State], dw: State, environment: Values) -> Record:
            stages = zip(readings, pasts, strict=True)
            lags = {stage: self.lag(past, readings[stage].present) for stage, past in stages}
            field = Field(system, self.values | environment, t, h, lags, between, self.plan.cadence.turn is None)
            if system.diffuse is None:
                return Record((y, *scheme.step(field, y, dw)), lags[0](y), environment)
            # Strang splitting. What diffusion adds is spread evenly over the step's polynomial.
            inner = system.diffuse(y, h / 2, self.values)
            change = scheme.step(field, inner, dw)
            reacted = evaluate((inner, *change), 1)
            diffused = weighted((1, system.diffuse(reacted, h / 2, self.values)), (-1, reacted), (1, inner), (-1, y))
            return Record((y, combine(change[0], (1, diffused)), *change[1:]), lags[0](y), environment)

        return across(one_path)(y, [reading.past for reading in readings.values()], dw, environment)


def evaluate(polynomial: tuple[State, ...], fraction: ArrayLike) -> State:
    """The state after a fraction of a step."""
    value = polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        value = combine(coefficient, (fraction, value))
    return value
