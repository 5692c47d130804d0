"""Close the loop of a user's model: where its graph reads a series, give it the value just drawn."""

import graphlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from volzoo.base.errors import InputError, listed
from volzoo.core.hints import Arrays
from volzoo.core.user_models.graph import ObservedGraph, key_of
from volzoo.core.user_models.latent_paths import PathWithState
from volzoo.core.user_models.noise import Parts, noise_series, paths_of_y
from volzoo.core.user_models.resizing import SHAPE_ERRORS, TimeGraph, agree
from volzoo.core.user_models.rule_limits import RuleLimits
from volzoo.core.user_models.rules import Rule, is_mostly_a_lag, rules_for
from volzoo.core.user_models.steppers import LastPeriods, Stepper, WholeSeries
from volzoo.native.traced import UnsupportedGraphError

_PERIODS_CHECKED, _LONGEST_WINDOW = 6, 300
_ELAPSED = "elapsed"

type Given = dict[str, Arrays]


class _Feed(NamedTuple):
    """Where an array over time gets its coming rows: from the series of that `name`, or by `rules`.

    A `pm.Data` of lags has both. Its rules then fill the rows that the user's `future` leaves NaN.
    """

    name: str | None = None
    rules: list[Rule] | None = None

    @property
    def sources(self) -> set[str]:
        return {term.series for rule in self.rules or () for term, _ in rule.terms}


class Continuation:
    """Steps y on with every series that it depends on: latent paths, and other observed variables.

    Series go by the names of the fit's data, in which the variable itself is "y", and a latent
    path by its key in the draws. `parts` has those that are drawn period by period.

    A state holds the stepper's own arrays, the number of periods since the fitted ones, and under
    "history <name>" the last values of each series that a rule reads. Each has a row for each path.
    """

    def __init__(self, graph: ObservedGraph) -> None:
        self.graph = graph
        self.parts: dict[str, Parts] = {"y": graph.parts}
        self.paths_with_state: dict[str, PathWithState] = {}
        self._observed = {"y": graph.variable} | {
            name: x for name, x in graph.regressors.items() if x in graph.model.observed_RVs
        }
        self._data = {str(name): x.values for name, x in graph.data.items()}
        self._example = {key_of(x): rows for x, rows in graph.example.items()}
        self._feeds: dict[Variable, _Feed] = {}
        try:
            while self._add_series():
                pass
            self._slow = WholeSeries(self._time, *self._arrays_and_positions())
            self._require_the_same_past()
        except UnsupportedGraphError as error:
            raise self._refusal(str(error), "See volzoo.explain(model).") from error
        except SHAPE_ERRORS as error:
            if isinstance(error, InputError):
                raise
            raise self._refusal(
                "what varies in time in its parameters does not go on past the data",
                "Build each array over time from the observations or from a pm.Data, with time first.",
            ) from error
        self.order, self.same_period = self._order_within_a_period()
        self._require_given_noise_series()
        ruled = [
            (self._fitted_rows(x), feed.rules) for x, feed in self._feeds.items() if feed.rules
        ]
        self._limits = RuleLimits(graph, ruled)

    def _refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.graph.name} cannot be forecast: {cause}.", remedy)

    # Reading the graph.

    def _add_series(self) -> bool:
        """Read the graph of the series so far, and tell whether they depend on any others."""
        graph, tensors = self.graph, dict[tuple[str, str], Variable]()
        for name, parts in self.parts.items():
            constants = {k: x[None] for k, x in parts.parameters.items()}
            tensors |= {(name, k): x for k, x in (parts.over_time() | constants).items()}
        self._keys = list(tensors)
        outputs = graph.detached(list(tensors.values()))
        self._time = TimeGraph(outputs, graph.point, len(graph.y), graph.y.shape[1:])
        arrays = self._time.arrays_in(self._time.outputs)
        self._feeds = {x: self._feeds.get(x) or self._feed(x) for x in arrays}
        variables = self._observed | {key_of(x): x for x in graph.paths}
        wanted = {name for x in self._feeds.values() for name in (x.name, *x.sources)}
        new = [k for k in variables if k in wanted and k not in self.parts | self.paths_with_state]
        for name in new:
            self._add(name, variables[name])
        return bool(new)

    def _add(self, name: str, variable: Variable) -> None:
        model, is_latent = self.graph.model, name not in self._observed
        touching = [x.name for x in model.potentials if variable in self.graph.inputs_of([x])]
        # Observations that are all alike, such as zeros, are another way to write a Potential.
        touching += [
            k
            for k, (x, values) in self.graph.observed.items()
            if is_latent and not np.ptp(values) and variable in self.graph.inputs_of(x.owner.inputs)
        ]
        if touching or "ordered" in getattr(model.rvs_to_transforms.get(variable), "name", ""):
            raise self._refusal(
                f"the distribution of {variable.name} is changed by {listed(touching or ['ordered'])}",
                "Give it its whole distribution itself, as pm.AR or a pm.CustomDist with a scan does.",
            )
        parts = self.graph.parts_of(variable)
        if not parts.has_state:
            self.parts[name] = parts
        elif is_latent:
            self.paths_with_state[name] = PathWithState(self.graph, variable, parts)
        else:
            raise self._refusal(
                f"it depends on {variable.name}, which has one of volzoo.distributions",
                "Put those values in a pm.Data as well, and give their future.",
            )

    def _fitted_rows(self, x: Variable) -> np.ndarray:
        return np.moveaxis(self._time.value(x), self._time.time_axis(x) or 0, 0)

    def _feed(self, x: Variable) -> _Feed:
        graph, values = self.graph, self._fitted_rows(x)
        names = {graph.leaf_of(path): key_of(path) for path in graph.paths}
        names |= {graph.leaf_of(v): k for k, v in (graph.regressors | self._observed).items()}
        name, data = names.get(x), {graph.leaf_of(v): v.name for v in graph.model.data_vars}
        if name is not None and x not in data:
            return _Feed(name)
        feed = _Feed(name, rules_for(values, {k: self._data[k] for k in self._observed}))
        if feed.rules is None and is_mostly_a_lag(values, graph.y):
            raise self._refusal(
                f"{repr(data[x]) if x in data else 'one of its arrays'} holds a lag of the "
                "observations in most rows, but not in all",
                "If several series are stacked in one column, give each a column of its own, with "
                "time first, as DataFrame.pivot does. Otherwise compute that array from the "
                "observations with PyTensor.",
            )
        if name is not None:
            # Data that the model declares are continued by a rule only if they follow a series.
            return feed if feed.sources else _Feed(name)
        if feed.rules is None:
            last = ", ".join(f"{value:.4g}" for value in values[-3:].reshape(3, -1)[:, 0])
            subject = f"the pm.Data {data[x]!r}" if x in data else f"an array that ends in {last},"
            raise self._refusal(
                f"it depends on {subject} of shape {values.shape}, whose coming rows are unknown",
                f"If that is a regressor, make it a pm.Data with a row for each of the {len(graph.y)} "
                "periods, and give its future. If it is made from the observations, compute it "
                "with PyTensor.",
            )
        return feed

    def _arrays_and_positions(self) -> tuple[list[Variable], list[Variable]]:
        positions = [
            x
            for x, feed in self._feeds.items()
            if "int" in x.dtype and feed.rules and all(rule.slope == 1 for rule in feed.rules)
        ]
        return [x for x in self._feeds if x not in positions], positions

    @cached_property
    def _memory(self) -> dict[str, int]:
        """How many past values of each series the rules read."""
        terms = [
            x for feed in self._feeds.values() for rule in feed.rules or () for x, _ in rule.terms
        ]
        return {k: max([x.lag for x in terms if x.series == k], default=0) for k in self._observed}

    @property
    def random_series(self) -> list[str]:
        return [*self.parts, *self.paths_with_state]

    def _is_random(self, feed: _Feed) -> bool:
        return bool(feed.sources) or feed.name in self.random_series

    @property
    def feeds_back(self) -> bool:
        """Whether the parameters depend on anything that a forecast draws."""
        return any(map(self._is_random, self._feeds.values()))

    @property
    def reads_y(self) -> bool:
        return any("y" in (x.name, *x.sources) for x in self._feeds.values())

    def needs(self, name: str) -> str | None:
        """Say whether a regressor's rows are needed "always", if "observed", or "optionally"."""
        feeds = [x for x in self._feeds.values() if x.name == name]
        if name in self.parts:
            return "observed"
        if not feeds:
            return None
        return "optionally" if feeds[0].rules else "always"

    @property
    def needed_futures(self) -> list[str]:
        """The regressors whose coming rows a forecast must be given."""
        return [name for name in self.graph.regressors if self.needs(name) == "always"]

    # Experiments.

    def _trial_rows(self, k: int) -> Arrays:
        """Return rows of every series that are plausible, and differ from one period to the next.

        Experiment `k` takes every second fitted row, counting back from the last.
        """
        rows = {name: np.nan_to_num(x[None, -1 - 2 * k % len(x)]) for name, x in self._data.items()}
        paths = {key_of(x): self._example[key_of(x)] for x in self.graph.paths}
        return rows | {name: x[:, -1 - 2 * k % x.shape[1]] for name, x in paths.items()}

    def _require_the_same_past(self) -> None:
        state, time = self._start(self._slow, self._example), self._time
        for k in range(2):
            state, _ = self._step(self._slow, state, self._trial_rows(k + 1))
        later = {x: state[f"later {i}"] for i, x in enumerate(self._slow.arrays)}
        for x, longer in zip(time.outputs, self._slow.longer_outputs(state, later, 2), strict=True):
            if time.time_axis(x) or (not time.is_long(x) and len(time.value(x)) > 1):
                raise ValueError("time is not the first axis")
            if time.is_long(x) and not agree(time.value(x), longer[0, :-2]):
                raise self._refusal(
                    "later periods change the distributions of earlier ones, so the model looks ahead",
                    "Let each period's parameters depend on earlier observations only.",
                )

    def _order_within_a_period(self) -> tuple[list[str], bool]:
        """Change each series' value in a period, and see whose distribution in it moves."""
        state, rows = self._start(self._slow, self._example), self._trial_rows(0)
        usual = self._step(self._slow, state, rows)[1]
        after: dict[str, set[str]] = {name: set() for name in self.parts}
        for name in self.random_series:
            values = self._data[name][None] if name in self._data else self._example[name]
            # A path's draws may all be alike.
            reach = 0.0 if name in self._data else 1.0
            for extreme in (np.nanmin(values, axis=1) - reach, np.nanmax(values, axis=1) + reach):
                for other, given in self._step(self._slow, state, rows | {name: extreme})[
                    1
                ].items():
                    if not all(agree(x, given[k]) for k, x in usual[other].items()):
                        after[other].add(name)
        try:
            order = list(graphlib.TopologicalSorter(after).static_order())
        except graphlib.CycleError:
            raise self._refusal(
                "a period's distribution depends on that period's own value, so the model looks ahead",
                "Let each period's parameters depend on earlier observations only.",
            ) from None
        return [name for name in order if name in self.parts], bool(after["y"])

    def _require_given_noise_series(self) -> None:
        if not self.graph.parts.runs_ahead:
            return
        outputs = dict(zip(self._keys, self._time.outputs, strict=True))
        for name in self.graph.parts.series:
            arrays = self._time.arrays_in([outputs["y", name]])
            if any(self._is_random(self._feeds[x]) for x in arrays):
                raise self._refusal(
                    f"its {name} depends on a series that is itself random",
                    "Give that as a pm.Data, with its future.",
                )

    def _longest_lag(self) -> int:
        """Count the rows that a slice takes off, or that a convolution or a padding adds.

        Data that are idle at their end would not show that a window is shorter than those.
        """
        time, longest = self._time, 1
        added: dict[Variable, int] = {}
        for node in time.long_nodes(time.outputs):
            sizes = {x: len(self._fitted_rows(x)) for x in node.inputs if time.is_long(x)}
            for output in filter(time.is_long, node.outputs):
                size = len(self._fitted_rows(output))
                growth = (added.get(x, 0) + max(size - n, 0) for x, n in sizes.items())
                added[output] = max(growth, default=0)
                longest = max(longest, added[output], time.periods - size)
        return longest

    @cached_property
    def stepper(self) -> Stepper:
        """The shortest window that gives what the whole series gives, or else that itself."""
        time, (arrays, positions) = self._time, self._arrays_and_positions()
        window = 2 + self._longest_lag()
        while window < min(_LONGEST_WINDOW, time.periods // 2):
            try:
                if self._agrees_with_the_whole(
                    quick := LastPeriods(time, arrays, positions, window)
                ):
                    return quick
            except (*SHAPE_ERRORS, UnsupportedGraphError):
                pass  # A longer window may do.
            # Each try compiles a graph, so there are few.
            window *= 3
        return self._slow

    def _agrees_with_the_whole(self, quick: Stepper) -> bool:
        ours, theirs = (self._start(x, self._example) for x in (quick, self._slow))
        for k in range(_PERIODS_CHECKED):
            ours, found = self._step(quick, ours, self._trial_rows(k))
            theirs, expected = self._step(self._slow, theirs, self._trial_rows(k))
            if not all(agree(expected[name][key], found[name][key]) for name, key in self._keys):
                return False
        return True

    @property
    def is_quick(self) -> bool:
        return self.stepper is not self._slow

    # Stepping.

    def _start(self, stepper: Stepper, draws: Arrays) -> Arrays:
        rows = self.graph.rows(draws)
        count = len(next(iter(rows.values())))
        state = stepper.start(rows) | {_ELAPSED: np.zeros(count)}
        for name, lags in self._memory.items():
            last = self._data[name][len(self._data[name]) - lags :]
            state[f"history {name}"] = np.stack(
                [last.reshape(lags, self._data[name][0].size)] * count
            )
        return state

    def _step(self, stepper: Stepper, state: Arrays, rows: Arrays) -> tuple[Arrays, Given]:
        elapsed, histories = state[_ELAPSED] + 1, {}
        for name in self._memory:
            past = state[f"history {name}"]
            row = np.broadcast_to(
                rows[name].reshape(-1, 1, past.shape[2]), (len(past), 1, past.shape[2])
            )
            histories[name] = np.concatenate([past, row], axis=1)
        new = {x: self._row_of(x, rows, histories, elapsed) for x in stepper.arrays}
        state, outputs = stepper.step(state, new)
        given: Given = {name: {} for name in self.parts}
        for (name, key), x in zip(self._keys, outputs, strict=True):
            given[name][key] = x[:, None]
        moved_on = {f"history {name}": x[:, 1:] for name, x in histories.items()}
        return state | moved_on | {_ELAPSED: elapsed}, given

    def _row_of(self, x: Variable, rows: Arrays, histories: Arrays, elapsed: np.ndarray) -> Any:
        name, rules = self._feeds[x]
        shape = (len(elapsed), *self._fitted_rows(x).shape[1:])
        if name is not None and (rules is None or not np.isnan(rows[name]).any()):
            return np.broadcast_to(rows[name], shape)
        with np.errstate(all="ignore"):
            row = np.stack([rule.row(histories, elapsed) for rule in rules or ()], -1).reshape(
                shape
            )
        return row if "float" in x.dtype else np.rint(row)

    def start(self, draws: Arrays) -> Arrays:
        """Return the state at the end of the fitted periods."""
        return self._start(self.stepper, draws)

    def around(self, state: Arrays, y: np.ndarray) -> list[Arrays]:
        """Return y's parameters for a period with these values and for the next, as an experiment."""
        rows = {name: x[:1] for name, x in self._trial_rows(0).items()}
        state, first = self._step(self.stepper, state, rows | {"y": y})
        return [first["y"], self._step(self.stepper, state, rows)[1]["y"]]

    def _drawn(self, name: str, given: Arrays, rng: np.random.Generator) -> np.ndarray:
        noise, mu = self.parts[name].noise, given["mu"]
        values = noise.by_series({k: given[k][:, 0] for k in self.parts[name].parameters})
        paths = noise.family.simulate(values, noise_series(noise, given, len(mu), 1), rng)
        return paths_of_y(noise, mu, paths)["y"][:, 0]

    def advance(
        self,
        state: Arrays,
        known: Mapping[str, np.ndarray],
        rng: np.random.Generator | None = None,
        draw_y: Callable[[Arrays], np.ndarray] | None = None,
    ) -> tuple[Arrays, Arrays]:
        """Go on by one period, and return the new state with y's ``mu`` and series for it.

        With `rng` the series that are not `known` are drawn, y itself by `draw_y`. Without it they
        get stand-ins, which serves whatever does not depend on them.
        """
        rows = {name: x[:1] for name, x in self._trial_rows(0).items()} | dict(known)
        for name in (x for x in self.order if x not in known and rng is not None):
            given = self._step(self.stepper, state, rows)[1][name]
            rows[name] = draw_y(given) if name == "y" else self._drawn(name, given, rng)  # type: ignore[misc, arg-type]
        state = self._limits.watch(state, rows["y"], "y" in known)
        state, found = self._step(self.stepper, state, rows)
        return state, {name: found["y"][name] for name in ("mu", *self.graph.parts.series)}
