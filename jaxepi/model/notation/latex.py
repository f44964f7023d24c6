"""Trees as LaTeX for a paper. It needs the package amsmath."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.model.expressions import COMPARISONS, Node
from jaxepi.model.notation import text, trees
from jaxepi.model.notation.statements import Equation, Statements, Words
from jaxepi.model.notation.symbols import Symbol, symbols_of, words

_SUM, _OPEN, _PRODUCT, _POWER, _ATOM = range(5)
"""How tightly a formula binds. An open one, such as an integral, may follow a minus or end a product."""
_RELATIONS = {"<": "<", ">": ">", "<=": r"\leq", ">=": r"\geq", "==": "=", "!=": r"\neq"}
_CONNECTIVES = ("and", "or", "not")
_NAMED = {function: f"\\{function}" for function in ("log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")}
_NAMED |= {f"a{function}": f"\\arc{function}" for function in ("sin", "cos", "tan")}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}
_ROW = 90
"""A row holds terms whose plain text has up to this many characters, which fills about the width of a page."""
_MOST_COLUMNS = 10
"""The most that amsmath's matrices take."""
_D = r"\mathrm{d}"


class _Math(NamedTuple):
    """Some LaTeX, and how tightly it binds."""

    source: str
    binding: int = _ATOM

    def within(self, least: int) -> str:
        return self.source if self.binding >= least else _bracketed(self.source)


class _Place(NamedTuple):
    """Where in the sums over groups a formula stands.

    Attributes:
        group: The subscript of the group that is meant, or "" for a whole array.
        depth: How many sums enclose it.
        row: The subscript that was meant outside the innermost sum, which is the row of a matrix.
    """

    group: str
    depth: int = 0
    row: str = r"\cdot"


def _bracketed(source: str) -> str:
    return rf"\left({source}\right)"


class Latex:
    """Writes the statements of one model. Over groups they hold for the group i, and sums run over j."""

    def __init__(self, statements: Statements) -> None:
        self._statements = statements
        self._symbols = {"pi": Symbol(r"\pi")} | symbols_of(statements.names)
        self._outermost = _Place(self._free("ijklmpq", 0))
        self._derivative = r"\partial " if statements.ranges else _D

    def document(self) -> str:
        """The equations, the start and the notes, ready to paste."""
        found = self._statements
        rows = [row for equation in found.dynamics for row in self._rows(equation)]
        aligned = "\n".join([r"\begin{align*}", " \\\\\n".join(rows), r"\end{align*}"])
        lists = {"The start is": found.start, "The parameters are": found.parameters}
        values = [
            f"{title} {', '.join(map(self._inline, equations))}." for title, equations in lists.items() if equations
        ]
        return "\n".join([aligned, *map(self.sentence, found.notes), *values])

    def expression(self, tree: Node) -> str:
        """An expression, without the signs that begin and end mathematics."""
        return self._math(tree, self._outermost).source

    def sentence(self, given: Words) -> str:
        """A note or a condition."""
        return "".join(
            word.replace("ô", r"\^o") if isinstance(word, str) else f"${self._stated(word)}$" for word in given
        )

    def _stated(self, tree: Node) -> str:
        if tree.kind == trees.DELAY:
            return self._distribution(tree.text)
        if trees.is_operator(tree, *COMPARISONS):
            return self._condition(tree, self._outermost)
        return self._math(tree, _Place("") if tree.kind == trees.LIST else self._outermost).source

    def _inline(self, equation: Equation) -> str:
        at = _Place("") if equation.right.kind == trees.LIST else self._outermost
        left, right = (self._math(side, at).source for side in equation[:2])
        return f"${left} = {right}$ {self.sentence(equation.condition)}".rstrip()

    def _rows(self, equation: Equation) -> Iterator[str]:
        """One equation, broken between its terms."""
        row = f"{self.expression(equation.left)} &="
        length = 0
        for source, term in self._terms(equation.right):
            size = len(text.expression(term))
            if length and length + size > _ROW:
                yield row
                row = r"&\qquad {}"
                length = 0
            row += f" {source}"
            length += size
        pieces = (words(word) if isinstance(word, str) else self._stated(word) for word in equation.condition)
        yield row + (r" \quad " + r"\ ".join(pieces)).replace(r"\ \text{,}", ",") * bool(equation.condition)

    def _terms(self, tree: Node) -> Iterator[tuple[str, Node]]:
        """Each term with its sign. A drift's terms come one by one, inside brackets that may span rows."""
        for place, term in enumerate(trees.terms_of(tree)):
            if not place and term.kind == trees.INCREMENT and trees.is_operator(term.parts[0], "+"):
                inner = list(self._terms(term.parts[0]))
                for number, (source, inner_term) in enumerate(inner):
                    closing = rf"\Bigr]\,{self.expression(Node(trees.INCREMENT, term.text))}"
                    yield r"\Bigl[" * (number == 0) + source + closing * (number == len(inner) - 1), inner_term
            else:
                yield self._signed(term, self._outermost, first=not place), term

    def _signed(self, term: Node, at: _Place, first: bool) -> str:
        negative, size = trees.signed(term)
        sign = ("-" if negative else "") if first else ("- " if negative else "+ ")
        return sign + self._math(size, at).within(_OPEN if sign else _SUM)

    def _math(self, tree: Node, at: _Place) -> _Math:
        parts = tree.parts
        match tree.kind:
            case "number":
                return _number(tree.text)
            case "name":
                return _Math(self._name(tree.text, at))
            case "operator":
                return self._operator(tree, at)
            case "call":
                return self._call(tree, at)
            case trees.PAST:
                return self._past(tree, at)
            case trees.PICK:
                picked = [self._math(parts[0], at._replace(group=words(group.text))) for group in parts[1:]]
                return picked[0] if len(picked) == 1 else _Math(" + ".join(term.source for term in picked), _SUM)
            case trees.LIST:
                return _Math(self._array(tree, at))
            case trees.UNWRITTEN:
                return _Math(rf"\langle {words(tree.text)}\rangle")
            case trees.DERIVATIVE:
                of, by = self._math(parts[0], at).source, self._name(tree.text, at)
                return _Math(rf"\frac{{{self._derivative}{of}}}{{{self._derivative}{by}}}", _POWER)
            case trees.INCREMENT | trees.STRATONOVICH:
                sign = r" \circ " if tree.kind == trees.STRATONOVICH else r"\,"
                coefficient = "".join(self._math(part, at).within(_PRODUCT) + sign for part in parts)
                return _Math(f"{coefficient}{_D}{self._name(tree.text, at)}", _PRODUCT)
            case trees.VALUE_AT:
                return _Math(f"{self._name(tree.text, at)}({self._stated(parts[0])})")
            case trees.JUMP:
                return _Math("{0}(t^+) - {0}(t^-)".format(self._name(tree.text, at)), _SUM)
        return _Math(words(tree.text))

    def _name(self, name: str, at: _Place) -> str:
        found = self._statements
        indices = (at.row, at.group) if name in found.by_pair else (at.group,) if name in found.by_group else ()
        return self._symbols[name].written(*(indices if at.group else ()))

    def _operator(self, tree: Node, at: _Place) -> _Math:
        if tree.text in ("+", "neg") or trees.signed(tree)[0]:
            terms = enumerate(trees.terms_of(tree))
            return _Math(" ".join(self._signed(term, at, first=not place) for place, term in terms), _SUM)
        if tree.text in (*COMPARISONS, *_CONNECTIVES):
            return _Math(rf"\mathbf{{1}}_{{\{{{self._condition(tree, at)}\}}}}")
        parts = [self._math(part, at) for part in tree.parts]
        if tree.text == "/":
            return _Math(rf"\frac{{{parts[0].source}}}{{{parts[1].source}}}", _POWER)
        if tree.text == "^":
            return _Math(f"{parts[0].within(_ATOM)}^{{{parts[1].source}}}", _POWER)
        first, *others = *(part.within(_PRODUCT) for part in parts[:-1]), parts[-1].within(_OPEN)
        # Side by side, 2 and 3 would be read as 23, and 2 and a half as their sum.
        dotted = (r" \cdot " if factor.removeprefix(r"\frac{")[0].isdigit() else r"\," for factor in others)
        return _Math(
            first + "".join(map("".join, zip(dotted, others, strict=True))),
            _OPEN if parts[-1].binding == _OPEN else _PRODUCT,
        )

    def _condition(self, tree: Node, at: _Place) -> str:
        if trees.is_operator(tree, *COMPARISONS):
            return f" {_RELATIONS[tree.text]} ".join(self._math(part, at).source for part in tree.parts)
        if not trees.is_operator(tree, *_CONNECTIVES):
            return self._condition(trees.operator("!=", tree, trees.ZERO), at)
        each = [(self._condition(part, at), trees.is_operator(part, *_CONNECTIVES)) for part in tree.parts]
        if tree.text == "not":
            return rf"\neg {_bracketed(each[0][0])}"
        joint = r" \wedge " if tree.text == "and" else r" \vee "
        return joint.join(_bracketed(source) if nested else source for source, nested in each)

    def _call(self, tree: Node, at: _Place) -> _Math:
        function = tree.text
        if function in ("sum", "contact", "matmul"):
            return self._over_groups(tree, at)
        if function in ("where", "piecewise"):
            return _Math(self._cases(tree, at), _OPEN)
        parts = [self._math(part, at) for part in tree.parts]
        first = parts[0]
        if function == "integral":
            ranges = self._statements.ranges
            signs = "".join(rf"\int_0^{{{self.expression(trees.constant(end))}}} " for end in ranges.values())
            measure = "".join(rf"\,{_D}{self._name(coordinate, at)}" for coordinate in reversed(ranges))
            return _Math(signs + first.within(_PRODUCT) + measure, _OPEN)
        if function == "entry":
            array = self._math(tree.parts[0], at._replace(group=""))
            return _Math(f"{{{array.within(_ATOM)}}}_{{{parts[1].source}}}", _POWER)
        if function == "exp" and r"\frac" not in first.source:
            return _Math(rf"\mathrm{{e}}^{{{first.source}}}", _POWER)
        if function in _FENCES:
            opening, closing = _FENCES[function]
            return _Math(rf"\left{opening} {first.source}\right{closing} ")
        if function == "sqrt":
            return _Math(rf"\sqrt{{{first.source}}}", _POWER)
        if function == "laplacian":
            return _Math(rf"\nabla^2 {first.source}", _PRODUCT)
        if function == "expected":
            return _Math(rf"\mathrm{{E}}\left[{first.source}\right]")
        head = _NAMED.get(function, r"\exp" if function == "exp" else rf"\operatorname{{{function}}}")
        return _Math(head + _bracketed(", ".join(part.source for part in parts)), _POWER)

    def _over_groups(self, tree: Node, at: _Place) -> _Math:
        contacts = self._statements.contacts
        if tree.text == "contact" and contacts is None:
            return self._math(tree.parts[0], at)
        inner = _Place(self._free("ijklmpq", at.depth + 1), at.depth + 1, at.group)
        matrix = ""
        if tree.text != "sum":
            whole = self._math(trees.name(str(contacts)) if tree.text == "contact" else tree.parts[0], _Place(""))
            matrix = rf"{{{whole.within(_ATOM)}}}_{{{at.group} {inner.group}}}\,"
        return _Math(rf"\sum_{{{inner.group}}} {matrix}{self._math(tree.parts[-1], inner).within(_PRODUCT)}", _OPEN)

    def _cases(self, tree: Node, at: _Place) -> str:
        """The first case that holds gives the value."""
        cases = []
        if tree.text == "piecewise":
            time, *rest, otherwise = tree.parts
            cases = [(trees.operator("<", time, end), value) for value, end in zip(rest[::2], rest[1::2], strict=True)]
        else:
            otherwise = tree
            while otherwise.kind == "call" and otherwise.text == "where":
                cases.append((otherwise.parts[0], otherwise.parts[1]))
                otherwise = otherwise.parts[2]
        rows = [
            rf"{self._math(value, at).source} & \text{{{'else if' if place else 'if'} }} {self._condition(when, at)}"
            for place, (when, value) in enumerate(cases)
        ]
        rows.append(rf"{self._math(otherwise, at).source} & \text{{otherwise}}")
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

    def _past(self, tree: Node, at: _Place) -> _Math:
        """Each distributed delay is an integral against its density, or against the weights of its table."""
        delays = [part for part in tree.parts if part.kind != trees.DELAY]
        drawn = [part.text for part in tree.parts if part.kind == trees.DELAY]
        lags = [self._free("suvwrz", place) for place in range(len(drawn))]
        time = self._math(trees.total([trees.TIME, *map(trees.negated, delays)]), at).source
        value = f"{self._name(tree.text, at)}({' - '.join([time, *lags])})"
        for delay, lag in zip(drawn, lags, strict=True):
            weight = f"{self._distribution(delay)}({lag})"
            if delay in self._statements.tabulated:
                value = _bracketed(rf"\sum_{{{lag}}} {weight}\,{value}")
            else:
                value = rf"\int_0^\infty {weight}\,{value}\,{_D}{lag}"
        return _Math(value, _OPEN if drawn else _ATOM)

    def _distribution(self, delay: str) -> str:
        return f"{self._free('fgh', 0)}_{{{self._symbols[delay].written()}}}"

    def _array(self, tree: Node, at: _Place) -> str:
        rows = tree.parts
        if rows and all(row.kind == trees.LIST and len(row.parts) <= _MOST_COLUMNS for row in rows):
            lines = (" & ".join(self._math(entry, at).source for entry in row.parts) for row in rows)
            return r"\begin{pmatrix} " + r" \\ ".join(lines) + r" \end{pmatrix}"
        listed = _bracketed(", ".join(self._math(entry, at).source for entry in rows))
        return listed + f"_{{{at.group}}}" * bool(at.group and len(rows) == self._statements.groups)

    def _free(self, letters: str, place: int) -> str:
        """One of some letters that the model does not use, and after them the first with primes."""
        stems = {symbol.stem for symbol in self._symbols.values()}
        primed = (letters[0] + "'" * count for count in itertools.count(1))
        return next(
            itertools.islice(
                itertools.chain((letter for letter in letters if letter not in stems), primed), place, None
            )
        )


def _number(digits: str) -> _Math:
    mantissa, _, exponent = digits.partition("e")
    if not exponent:
        return _Math({"inf": r"\infty", "nan": r"\mathrm{NaN}"}.get(digits, digits))
    power = f"10^{{{int(exponent)}}}"
    return _Math(power, _POWER) if mantissa == "1" else _Math(rf"{mantissa} \times {power}", _PRODUCT)
