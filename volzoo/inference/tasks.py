"""Run many independent tasks on any executor, and keep the finished ones in a folder."""

import hashlib
import json
import queue
import threading
import warnings
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from threadpoolctl import threadpool_limits

from volzoo.base.components import Component
from volzoo.base.errors import ConvergenceWarning, InputError, warn
from volzoo.base.files import write_atomically
from volzoo.base.netcdf import read_tree, write_tree
from volzoo.base.workers import abandon, local_pool

WARNINGS, FAILURE, DOUBTFUL = "volzoo_warnings", "volzoo_failure", "volzoo_doubtful"
# Raised by any release that corrects a result, so that no folder hands back the old one.
_RESULTS = 2
# PyTensor's graphs and Python's warning filters are not safe across threads.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Task:
    """Stands for ``function(*arguments, seed)``, which returns a tree."""

    function: Callable[..., xr.DataTree]
    arguments: tuple[Any, ...]


@dataclass
class Outcomes:
    """Results and the causes of failures, by the tasks' keys and in their order."""

    results: dict[Any, xr.DataTree] = field(default_factory=dict)
    failures: dict[Any, str] = field(default_factory=dict)


def cause_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _described(value: Any) -> Any:
    """Return what JSON can write of an argument, so that equal work has an equal name."""
    if isinstance(value, Component):
        return value.to_json()
    if isinstance(value, pd.Series | pd.DataFrame):
        return [np.asarray(x) for x in (value, *value.axes)]
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name="values")
    if isinstance(value, xr.Dataset):
        return {str(name): x.values for name, x in sorted(value.variables.items(), key=str)}
    if isinstance(value, np.ndarray | np.generic):
        content = str(value.tolist()).encode() if value.dtype == object else value.tobytes()
        return [value.shape, hashlib.sha256(content).hexdigest()]
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


def _digest(*values: Any) -> str:
    return hashlib.sha256(
        json.dumps(values, default=_described, sort_keys=True).encode()
    ).hexdigest()


def _entropy(random_seed: Any, folder: Path | None) -> int:
    """Return the run's seed. A folder keeps one that was not given, so that the run can resume."""
    entropy = int(np.random.default_rng(random_seed).integers(2**63))
    if random_seed is None and folder is not None:
        if not (kept := folder / "seed.txt").exists():
            write_atomically(kept, str(entropy).encode())
        return int(kept.read_text())
    return entropy


def _perform(task: Task, seed: int) -> xr.DataTree | str:
    """Return the task's result with its warnings, or the cause of its failure."""
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = task.function(*task.arguments, seed)
        except Exception as error:
            return cause_of(error)
    messages = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    result.attrs[WARNINGS] = "\n".join(dict.fromkeys(messages))
    result.attrs[DOUBTFUL] = int(any(x.category is ConvergenceWarning for x in caught))
    return result


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many steps are done."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as progress:
        bar = progress.add_task(title, total=total)
        yield lambda done: progress.update(bar, completed=done)


def _as_completed(futures: Collection[Future[Any]]) -> Iterator[Future[Any]]:
    """Wait in short spells. Once Polars is imported, Ctrl-C does not end an endless wait."""
    done, left = queue.Queue[Future[Any]](), len(futures)
    for future in futures:
        future.add_done_callback(done.put)
    while left:
        with suppress(queue.Empty):
            yield done.get(timeout=0.1)
            left -= 1


def _finished(work: dict[Any, tuple[Task, int]], executor: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the outcomes that the executor delivers, which are fewer if it breaks."""
    futures = {}
    try:
        for key, arguments in work.items():
            futures[executor.submit(_perform, *arguments)] = key
        for future in _as_completed(futures):
            if isinstance(error := future.exception(), KeyboardInterrupt):
                raise error
            if not isinstance(error, BrokenExecutor):
                yield futures[future], cause_of(error) if error else future.result()
    except BrokenExecutor:
        return
    finally:
        abandon(executor, futures)


def _outcomes(work: dict[Any, tuple[Task, int]], executor: Any) -> Generator[tuple[Any, Any]]:
    """Yield every outcome. What a dead worker leaves undone goes to a new local pool."""
    if executor == "serial":
        yield from ((key, _perform(*arguments)) for key, arguments in work.items())
        return
    left = dict(work)
    while left:
        for key, outcome in _finished(dict(left), executor or local_pool()):
            del left[key]
            yield key, outcome
        # Any of the oldest tasks may have ended the worker, so each gets a try by itself.
        for key in list(left)[: loky.cpu_count()]:
            alone = dict(_finished({key: left.pop(key)}, local_pool()))
            yield key, alone.get(key, "The worker process died, as when it runs out of memory.")
        executor = None


def _kept(path: Path) -> xr.DataTree | None:
    try:
        return read_tree(path) if path.exists() else None
    except (OSError, ValueError, LookupError, RuntimeError, TypeError):
        return None


def _keep(result: xr.DataTree, path: Path) -> None:
    try:
        write_tree(result, path)
    except (OSError, InputError) as error:
        warn(f"A result is returned, but could not be kept in {path.parent}: {error}", UserWarning)


def run_tasks(
    tasks: Mapping[Any, Task | str],
    *,
    executor: Any = None,
    folder: str | Path | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Outcomes:
    """Run the tasks, each with a seed that only its key and `random_seed` determine.

    A text in place of a task is the reason why it could not be made.
    """
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not (isinstance(executor, Executor) or executor in (None, "serial")):
        raise InputError(
            'executor must be a concurrent.futures executor, a Dask Client or "serial", '
            f"not {executor!r}."
        )
    place = None if folder is None else Path(folder).expanduser()
    if place:
        place.mkdir(parents=True, exist_ok=True)
    entropy, done, work, files = _entropy(random_seed, place), dict[Hashable, Any](), {}, {}
    for key, task in tasks.items():
        if isinstance(task, str):
            done[key] = task
            continue
        work[key] = task, int(_digest(entropy, str(key))[:15], 16)
        if place:
            files[key] = (
                place / f"{_digest(_RESULTS, task.function, task.arguments, work[key][1])[:32]}.nc"
            )
            if (kept := _kept(files[key])) is not None:
                done[key] = kept
                del work[key]
    with (
        progress_bar("Fitting", len(tasks), progressbar) as show,
        closing(_outcomes(work, executor)) as outcomes,
    ):
        show(len(done))
        for key, outcome in outcomes:
            done[key] = outcome
            if place and not isinstance(outcome, str):
                _keep(outcome, files[key])
            show(len(done))
    return _sorted_out({key: done[key] for key in tasks})


def _sorted_out(done: Mapping[Any, xr.DataTree | str]) -> Outcomes:
    """Tell results from failures, and warn once of all that went wrong. A task may be both."""
    outcomes = Outcomes()
    for key, outcome in done.items():
        if not isinstance(outcome, str):
            outcomes.results[key] = outcome
        if cause := outcome if isinstance(outcome, str) else outcome.attrs.get(FAILURE):
            outcomes.failures[key] = cause
    doubtful = sum(bool(x.attrs.get(DOUBTFUL)) for x in outcomes.results.values())
    notes = [
        f"{len(outcomes.failures)} of {len(done)} tasks failed; see .failures. The first, {key}: {cause}"
        for key, cause in list(outcomes.failures.items())[:1]
    ]
    if doubtful:
        notes.append(f"{doubtful} of {len(done)} fits warned of their convergence; see .warnings.")
    if notes:
        warn(" ".join(notes), ConvergenceWarning)
    return outcomes


def by_key(texts: Mapping[Any, str], names: list[str]) -> pd.Series:
    """Return the texts that are not empty, indexed by the parts of their keys."""
    kept = {key: text for key, text in texts.items() if text}
    return pd.Series(list(kept.values()), pd.MultiIndex.from_tuples(list(kept), names=names), str)


def remarks(outcomes: Outcomes, names: list[str]) -> dict[str, pd.Series]:
    """Return the `failures` and the `warnings` of a run."""
    warned = {key: tree.attrs.get(WARNINGS, "") for key, tree in outcomes.results.items()}
    return {"failures": by_key(outcomes.failures, names), "warnings": by_key(warned, names)}
