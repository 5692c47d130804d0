"""Define a recursion by its step, and choose the form that runs it."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from volzoo.native.traced import UnsupportedGraphError
from volzoo.recursions.ops import Recursion

type Tensors = dict[str, TensorVariable]
type Step = Callable[[Tensors, Tensors, Tensors], tuple[Tensors, Tensors]]

_use_scan: ContextVar[bool] = ContextVar("use_scan", default=False)


@contextmanager
def plain_scan(enabled: bool = True) -> Iterator[None]:
    """Build models and recursions on PyTensor's plain ``scan`` instead of the compiled form.

    The two agree in value and gradient; ``scan`` is the slow reference. A model keeps the form
    that it was built with.

    Parameters
    ----------
    enabled : bool
        False selects the compiled form again.

    Examples
    --------
    >>> with vz.plain_scan():
    ...     model = vz.garch(returns)
    """
    token = _use_scan.set(enabled)
    try:
        yield
    finally:
        _use_scan.reset(token)


def scan_selected() -> bool:
    """Tell whether `plain_scan` is in force."""
    return _use_scan.get()


def _floats(tensors: Mapping[str, pt.TensorLike]) -> Tensors:
    return {name: pt.as_tensor(x).astype("float64") for name, x in tensors.items()}


def recur(
    step: Step,
    sequences: Mapping[str, pt.TensorLike],
    initial: Mapping[str, pt.TensorLike],
    parameters: Mapping[str, pt.TensorLike],
    *,
    backward: bool = False,
) -> tuple[Tensors, Tensors]:
    """Run ``state, outputs = step(row, state, parameters)`` over the rows of the sequences.

    Parameters
    ----------
    step : callable
        Takes three dictionaries of tensors and returns two. It may use no other variable.
    sequences : mapping
        Tensors whose first axis is time.
    initial : mapping
        The state before the first row.
    parameters : mapping
        Tensors that every step sees. All axes other than time need static lengths.
    backward : bool
        Take the last row first. The paths keep the sequences' order.

    Returns
    -------
    final : dict
        The state after the last row.
    paths : dict
        Each output of `step`, with time as its first axis.

    Examples
    --------
    The recursion x = rho x + u:

    >>> from volzoo.recursions import recur
    >>> def step(row, state, parameters):
    ...     x = parameters["rho"] * state["x"] + row["u"]
    ...     return {"x": x}, {"x": x}
    >>> _, paths = recur(step, {"u": np.ones(3)}, {"x": 0.0}, {"rho": 0.5})
    >>> paths["x"].eval(mode="FAST_COMPILE")
    array([1.  , 1.5 , 1.75])
    """
    op, inputs, names = recursion(step, sequences, initial, parameters, backward)
    results = op.as_scan(*inputs) if scan_selected() else _compiled(op, inputs)
    final = dict(zip(initial, results, strict=False))
    return final, dict(zip(names, results[len(initial) :], strict=True))


def recursion(
    step: Step,
    sequences: Mapping[str, pt.TensorLike],
    initial: Mapping[str, pt.TensorLike],
    parameters: Mapping[str, pt.TensorLike],
    backward: bool = False,
) -> tuple[Recursion, list[TensorVariable], list[str]]:
    """Return the Op that `recur` applies, its inputs, and the names of its paths."""
    series, first, constants = _floats(sequences), _floats(initial), _floats(parameters)
    row = {name: pt.tensor(shape=x.type.shape[1:], dtype="float64") for name, x in series.items()}
    state = {name: x.type() for name, x in first.items()}
    inner = {name: x.type() for name, x in constants.items()}
    following, outputs = map(_floats, step(dict(row), dict(state), dict(inner)))
    for name, x in state.items():
        # scan's gradient is wrong when a state's next value is a constant.
        if all(isinstance(leaf, Constant) for leaf in graph_inputs([following[name]])):
            following[name] = following[name] + 0 * x
    graph = FrozenFunctionGraph.from_io(
        [*row.values(), *state.values(), *inner.values()],
        [
            *(
                pt.specify_shape(following[k], x.type.shape) if x.ndim else following[k]
                for k, x in state.items()
            ),
            *outputs.values(),
        ],
    )
    inputs = [*series.values(), *first.values(), *constants.values()]
    return Recursion(graph, len(series), len(first), backward), inputs, list(outputs)


def _compiled(op: Recursion, inputs: list[TensorVariable]) -> list[TensorVariable]:
    try:
        return list(op.make_node(*inputs).outputs)
    except UnsupportedGraphError as error:
        warnings.warn(f"This recursion runs on plain scan, because {error}.", stacklevel=3)
        return op.as_scan(*inputs)
