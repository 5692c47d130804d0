"""Seeded random graphs over every operation and dtype that the compiler takes."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor import gradient, ifelse
from pytensor.compile.mode import Mode

from volzoo.native.compiler import compile_gradient
from volzoo.native.kernel import Kernel
from volzoo.native.traced import UnsupportedGraphError
from volzoo.recursions.from_scan import DisagreementError
from volzoo.recursions.program import Program

UNARY = [
    getattr(pt, name)
    for name in [
        "neg",
        "abs",
        "sign",
        "sqr",
        "sqrt",
        "reciprocal",
        "exp",
        "exp2",
        "expm1",
        "log",
        "log2",
        "log10",
        "log1p",
        "log1mexp",
        "sigmoid",
        "softplus",
        "erf",
        "erfc",
        "erfcx",
        "gamma",
        "gammaln",
        "psi",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "arcsin",
        "arccos",
        "arctan",
        "arcsinh",
        "arccosh",
        "arctanh",
        "floor",
        "ceil",
        "trunc",
        "round_half_to_even",
        "round_half_away_from_zero",
        "isnan",
        "isinf",
        "identity",
    ]
] + [gradient.zero_grad, gradient.disconnected_grad]
BINARY = [
    getattr(pt, name)
    for name in [
        "add",
        "sub",
        "mul",
        "true_div",
        "add",
        "sub",
        "mul",
        "pow",
        "int_div",
        "mod",
        "maximum",
        "minimum",
        "arctan2",
        "logaddexp",
        "lt",
        "le",
        "gt",
        "ge",
        "eq",
        "neq",
        "second",
    ]
]
DTYPES = ["bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "float32", "float64"]
EXPONENTS = [-10, -2, -1, -0.5, 0, 0.5, 1.5, 2, 3, 9, 10]
SIZE = 6


class Generator:
    """Makes vectors of a wanted length from a point, and from series if there are any."""

    def __init__(self, seed, long):
        self.rng, self.long = np.random.default_rng(seed), long
        self.length = int(self.rng.integers(70, 90))
        self.point = pt.vector("point", shape=(SIZE,))
        self.series = pt.vector("series", shape=(self.length,) if long else (None,))
        self.values = [self.rng.normal(size=SIZE), self.rng.normal(size=self.length)]
        self.values[1][self.rng.integers(self.length)] = self.pick([0.0, 0.3, 1.0])

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def constant(self, size):
        values = self.rng.normal(size=size) * self.pick([1, 1, 3])
        dtype = self.pick(DTYPES + ["float64"] * 5)
        return pt.constant(
            (values > 0 if dtype == "bool" else abs(values) if "u" in dtype else values).astype(
                dtype
            )
        )

    def leaf(self, size):
        if size is None or size == self.length:
            return self.series if size is None or self.rng.random() < 0.7 else self.constant(size)
        if size > self.length:
            return pt.concatenate([self.series, self.leaf(size - self.length)])
        if self.long and (size > 20 or self.rng.random() < 0.2):
            start = self.rng.integers(self.length - size + 1)
            return self.series[start : start + size]
        return self.point[self.rng.permutation(max(size, SIZE))[:size] % SIZE]

    def scalar(self, depth):
        kind = self.rng.integers(6) if depth > 0 else self.rng.integers(2)
        if kind < 2:
            return self.constant(()) if kind else self.point[self.rng.integers(-SIZE, SIZE)]
        x = self.vector(self.pick([3, self.length if self.long else None]), depth - 1)
        if kind == 2:
            return x[self.pick([0, 2, -1])]
        return self.pick(
            [pt.sum, pt.mean, pt.max, pt.min, pt.prod, pt.all, pt.any, pt.logsumexp, pt.var]
        )(x)

    def elementwise(self, make):
        kind, x = self.rng.integers(12), make()
        other = make if self.rng.random() < 0.6 else lambda: self.scalar(1)
        if kind < 4:
            return self.pick(UNARY)(x)
        if kind < 8:
            return self.pick(BINARY)(*self.pick([(x, y := other()), (y, x)]))
        if kind == 8:
            # C leaves open what NaN or a huge number becomes as an integer.
            x = pt.switch(abs(x) < 100, x, 0)
            return self.pick(
                [x.astype(self.pick(DTYPES)), x ** self.pick(EXPONENTS), 60 * x.astype("int8")]
            )
        if kind == 9:
            return pt.clip(x, -0.5, abs(other()))
        flag = x > other()
        if kind == 10:
            flag = self.pick([pt.and_, pt.or_, pt.xor, pt.add, pt.mul])(~flag, make() < 0.3)
        return pt.switch(self.pick([flag, flag, x]), make(), other())

    def moved(self, size, depth):
        x, rng, cut = self.vector(size, depth), self.rng, int(self.rng.integers(1, size))
        index, mask = rng.integers(-size, size, size), rng.permutation(size) < cut
        moves = [
            lambda: x[::-1],
            lambda: x[index],
            lambda: pt.roll(x, cut),
            lambda: pt.concatenate([x[mask], self.vector(size - cut, depth)]),
            lambda: pt.concatenate([self.vector(1, depth), x[:-1]]),
            lambda: pt.concatenate([x[1::2], x[::2]]),
            lambda: x[cut:].set(self.vector(size - cut, depth).astype(x.dtype)),
            lambda: x[mask].inc(self.scalar(depth).astype(x.dtype)),
            lambda: x[index].inc(x, ignore_duplicates=bool(cut % 2)),
            lambda: x[cut].set(x[0]),
            lambda: pt.cumsum(x),
            lambda: pt.cumprod(pt.tanh(x)),
            lambda: pt.stack([x, self.vector(size, depth)]).T @ self.vector(2, depth),
            lambda: pt.special.softmax(pt.stack([x, -x], axis=1).astype("float64"), axis=cut % 2)[
                :, 0
            ],
            lambda: pt.repeat(x, 2)[1 : size + 1],
            lambda: pt.outer(x, self.vector(3, depth)).reshape((3, size)).max(axis=0),
            lambda: x * self.point[(self.scalar(depth) > 0) * 2 - 1],
            lambda: ifelse(self.scalar(depth) > 0, x, x * x),
            lambda: self.solved(depth).sum() * x,
        ]
        return self.pick(moves + [lambda: self.loop(x, size, depth)] * 5 * self.long)()

    def solved(self, depth):
        square = pt.tanh(self.vector(4, depth).astype("float64")).reshape((2, 2)) + self.rng.normal(
            size=(2, 2)
        )
        definite, b = square @ square.T + np.eye(2), self.point[:2]
        factor = pt.linalg.cholesky(definite)
        return self.pick(
            [
                pt.linalg.solve(square, b),
                pt.linalg.solve(definite, b, assume_a=self.pick(["pos", "sym"])),
                pt.linalg.inv(square)[0],
                pt.linalg.det(square),
                pt.linalg.solve_triangular(factor, square, lower=True),
                pt.linalg.cho_solve((factor, True), b),
                pt.diag(pt.diag(factor) * b)[1],
            ]
        )

    def loop(self, x, size, depth):
        def step(*arguments):
            arguments = [x.astype("float64") for x in arguments]
            mixed = self.elementwise(lambda: self.pick(arguments))
            return 0.3 * pt.tanh(mixed.astype("float64")) + 0.2 * sum(arguments)

        taps = self.pick([[-1], [-2, -1], [-3], None])
        start = self.vector(-min(taps or [-1]), depth).astype("float64")
        first = (
            None if taps is None else start[0] if taps == [-1] else {"initial": start, "taps": taps}
        )
        path = pytensor.scan(
            step,
            sequences=[{"input": pt.concatenate([x[:1], x]), "taps": [-1, 0]}],
            outputs_info=[first],
            non_sequences=[self.scalar(0)],
            go_backwards=self.rng.random() < 0.3,
            return_updates=False,
        )
        return pt.specify_shape(path, size)

    def vector(self, size, depth):
        if depth <= 0 or self.rng.random() < 0.1:
            return self.leaf(size)
        if size is not None and size > 1 and self.rng.random() < 0.4:
            return self.moved(size, depth - 1)
        return self.elementwise(lambda: self.vector(size, depth - 1))

    def output(self):
        while True:
            size = self.pick([4, self.length, self.length - 1] if self.long else [4, None])
            try:
                output = self.vector(size, int(self.rng.integers(1, 4)))
                weights = self.leaf(size).astype("float64")
                cost = (output.astype("float64") * weights).sum()
                inputs = [self.point, self.series]
                slopes = pt.grad(cost, inputs, disconnected_inputs="ignore")
                return cost, slopes
            except (TypeError, ValueError, NotImplementedError, OverflowError):
                continue  # PyTensor itself refuses some dtypes.


def _native(generator, cost):
    inputs = [generator.point, generator.series]
    if not generator.long:
        function = compile_gradient(inputs, cost, count=2)
        return function(*generator.values) if isinstance(function, Kernel) else None
    try:
        program = Program({"cost": cost}, point := dict(zip(inputs, generator.values, strict=True)))
        value, slopes = program.native(["cost"], gradient=True)(program.coordinates.join(point))
    except DisagreementError:
        return [np.nan, *(np.nan * x for x in generator.values)]
    except UnsupportedGraphError as error:
        if error.__cause__:
            raise
        return None
    return [value, *program.coordinates.split(slopes).values()]


def _agree(ours, theirs, rtol):
    if not np.isfinite(theirs[0]):
        return np.array_equal(ours[0], theirs[0], equal_nan=True)
    # Where PyTensor's slope is NaN, it has multiplied an unused branch by zero.
    pairs = [
        (np.asarray(a)[np.isfinite(b)], b[np.isfinite(b)])
        for a, b in zip(ours, theirs, strict=True)
    ]
    scale = max(np.abs(b).max(initial=1) for _, b in pairs)
    return all(np.allclose(a, b, rtol, rtol * scale) for a, b in pairs)


def _with_differences(function, values, results):
    """Put central differences of PyTensor's value in the place of its gradient."""

    def slope(which, step):
        moved = [
            [x + sign * step if i == which else x for i, x in enumerate(values)] for sign in (1, -1)
        ]
        return (function(*moved[0])[0] - function(*moved[1])[0]) / (2 * step.max())

    slopes = [[slope(i, step) for step in 1e-6 * np.eye(len(x))] for i, x in enumerate(values)]
    return [results[0], *map(np.array, slopes)]


def verdict(seed):
    """Return "agrees", "declines", "differs", or "no reference" if PyTensor itself raises.

    PyTensor answers with and without its rewrites. Now and then its gradient is not the derivative
    of its own value, as at a tie in `max` or for `psi` of a negative number. Central differences of
    that value then decide, unless the graph holds an operation that changes a gradient on purpose.
    """
    generator = Generator(seed, long=seed % 2)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        cost, slopes = generator.output()
        inputs, values = [generator.point, generator.series], generator.values

        def reference(rewrites):
            mode = Mode("py", rewrites)
            return pytensor.function(inputs, [cost, *slopes], mode=mode, on_unused_input="ignore")

        try:
            expected = (plain := reference(None))(*values)
        except Exception:
            return "no reference"
        if (ours := _native(generator, cost)) is None:
            return "declines"
        text = pytensor.dprint(cost, print_type=True, file="str")
        rtol = 1e-4 if "float32" in text else 1e-8
        agrees = (
            _agree(ours, expected, rtol)
            or _agree(ours, reference("o2")(*values), rtol)
            or (
                "Grad" not in text
                and _agree(ours, _with_differences(plain, values, expected), 1e-4)
            )
        )
        return "agrees" if agrees else "differs"
