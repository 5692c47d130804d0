"""Run many independent tasks on any executor, and keep the finished ones in a folder."""

import hashlib
import json
import queue
import threading
import warnings
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.components import Component, foreign_classes, foreign_parts, preferring
from volzoo.base.errors import ConvergenceWarning, InputError, TasksWarning, listed, warn
from volzoo.base.files import write_atomically
from volzoo.base.messages import Message, message_of
from volzoo.base.netcdf import read_tree, write_tree
from volzoo.base.threads import one_thread
from volzoo.base.workers import Parcel, abandon, local_pool
from volzoo.core.revision import fingerprint
from volzoo.inference.progress import progress_bar

WARNINGS, FAILURE, DOUBTFUL = "volzoo_warnings", "volzoo_failure", "volzoo_doubtful"
# The warnings again, with their remedies as data.
_MESSAGES = "volzoo_messages"
# Raised by any release that corrects a result, so that no folder hands back the old one.
_RESULTS = 3
# PyTensor's graphs and Python's warning filters are not safe across threads.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Task:
    """Stands for ``function(*arguments, seed)``, which returns a tree."""

    function: Callable[..., xr.DataTree]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class _Job:
    """A task with its seed, and the fingerprints that the user's own classes in it have here."""

    task: Task
    seed: int
    fingerprints: list[str]


@dataclass(frozen=True)
class _Declined:
    """A worker's answer if it does not have the user's code as the caller has them."""

    reason: str


@dataclass
class Outcomes:
    """Results and the causes of failures, by the tasks' keys and in their order."""

    results: dict[Any, xr.DataTree] = field(default_factory=dict)
    failures: dict[Any, str] = field(default_factory=dict)


def cause_of(error: BaseException) -> Message:
    return message_of(error).after(f"{type(error).__name__}: ")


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


def run_entropy(random_seed: Any, folder: Path | None) -> int:
    """Return the run's seed. A folder keeps one that was not given, so that the run can resume."""
    entropy = int(np.random.default_rng(random_seed).integers(2**63))
    if random_seed is None and folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        if not (kept := folder / "seed.txt").exists():
            write_atomically(kept, str(entropy).encode())
        return int(kept.read_text())
    return entropy


def _fingerprints(task: Task, of: Callable[[Component], str]) -> list[str]:
    return [of(x) for x in task.arguments if isinstance(x, Component) and foreign_parts(x)]


def _perform(job: _Job) -> xr.DataTree | str:
    """Return the task's result with its warnings, or the cause of its failure."""
    task = job.task
    with _ONE_AT_A_TIME, one_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            with preferring(foreign_parts(task.arguments)):
                result = task.function(*task.arguments, job.seed)
        except Exception as error:
            return cause_of(error)
    messages = dict.fromkeys(
        message_of(x.message) for x in caught if issubclass(x.category, UserWarning)
    )
    result.attrs[WARNINGS] = "\n".join(messages)
    result.attrs[_MESSAGES] = "\n".join(x.to_json() for x in messages)
    result.attrs[DOUBTFUL] = int(any(issubclass(x.category, ConvergenceWarning) for x in caught))
    return result


def _perform_in_a_worker(parcel: Parcel, fingerprints: list[str]) -> xr.DataTree | str | _Declined:
    # A class from a module travels by name, and the worker may have imported another version.
    with _ONE_AT_A_TIME:
        try:
            job = parcel.open()
            if _fingerprints(job.task, fingerprint) != fingerprints:
                return _Declined("they have another definition")
        except Exception as error:
            return _Declined(cause_of(error))
        return _perform(job)


def _as_completed(futures: Collection[Future[Any]]) -> Iterator[Future[Any]]:
    """Wait in short spells. Once Polars is imported, Ctrl-C does not end an endless wait."""
    done, left = queue.Queue[Future[Any]](), len(futures)
    for future in futures:
        future.add_done_callback(done.put)
    while left:
        with suppress(queue.Empty):
            yield done.get(timeout=0.1)
            left -= 1


def _finished(work: dict[Any, _Job], executor: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the outcomes that the executor delivers, which are fewer if it breaks."""
    futures, parcels = {}, {key: Parcel(job) for key, job in work.items()}
    try:
        for key, job in work.items():
            futures[executor.submit(_perform_in_a_worker, parcels[key], job.fingerprints)] = key
        for future in _as_completed(futures):
            if isinstance(error := future.exception(), KeyboardInterrupt):
                raise error
            if not isinstance(error, BrokenExecutor):
                yield futures[future], cause_of(error) if error else future.result()
    except BrokenExecutor:
        return
    finally:
        abandon(executor, futures)


def _delivered(work: dict[Any, _Job], executor: Any) -> Generator[tuple[Any, Any]]:
    """Yield every outcome. What a dead worker leaves undone goes to a new local pool."""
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


def _outcomes(work: dict[Any, _Job], executor: Any) -> Generator[tuple[Any, Any]]:
    """Yield every outcome. What the workers decline is done in this process."""
    here = list(work) if executor == "serial" else []
    if executor != "serial":
        with closing(_delivered(work, executor)) as delivered:
            for key, outcome in delivered:
                if not isinstance(outcome, _Declined):
                    yield key, outcome
                    continue
                if not here:
                    classes = foreign_classes(work[key].task.arguments)
                    warn(
                        "The workers cannot use "
                        f"{listed(classes) if classes else 'your code'} ({outcome.reason}), "
                        "so those tasks run in this process, one at a time.",
                        UserWarning,
                        "Give every worker the same module and restart them all, or define the "
                        "class or function in the script or notebook itself.",
                    )
                here.append(key)
    for key in here:
        yield key, _perform(work[key])


def _kept(path: Path) -> xr.DataTree | None:
    try:
        return read_tree(path) if path.exists() else None
    except (OSError, ValueError, LookupError, RuntimeError, TypeError):
        return None


def _keep(result: xr.DataTree, path: Path) -> None:
    try:
        write_tree(result, path)
    except Exception as error:
        warn(f"A result is returned, but could not be kept in {path.parent}: {error}", UserWarning)


def run_tasks(
    tasks: Mapping[Any, Task | str],
    *,
    executor: Any = None,
    folder: str | Path | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    title: str = "Fitting",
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
    entropy, done, work, files = run_entropy(random_seed, place), dict[Hashable, Any](), {}, {}
    fingerprint_once = cache(fingerprint)
    for key, task in tasks.items():
        if isinstance(task, str):
            done[key] = task
            continue
        seed = int(_digest(entropy, str(key))[:15], 16)
        work[key] = _Job(task, seed, _fingerprints(task, fingerprint_once))
        if place:
            name = _digest(_RESULTS, task.function, task.arguments, seed, *work[key].fingerprints)
            files[key] = place / f"{name[:32]}.nc"
            if (kept := _kept(files[key])) is not None:
                done[key] = kept
                del work[key]
    with (
        progress_bar(title, len(tasks), progressbar) as show,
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
        warn(" ".join(notes), TasksWarning)
    return outcomes


def by_key(texts: Mapping[Any, str], names: list[str]) -> pd.Series:
    """Return the texts that are not empty, indexed by the parts of their keys."""
    kept = {key: text for key, text in texts.items() if text}
    return pd.Series(list(kept.values()), pd.MultiIndex.from_tuples(list(kept), names=names), str)


def messages_by_key(outcomes: Outcomes) -> list[tuple[Any, Message]]:
    """Return each failure and each warning, with the key of its task."""
    found = [(key, message_of(cause)) for key, cause in outcomes.failures.items()]
    for key, tree in outcomes.results.items():
        if _MESSAGES in tree.attrs:
            found += [(key, Message.from_json(x)) for x in tree.attrs[_MESSAGES].splitlines()]
        else:
            # A folder that an earlier release wrote has only the texts.
            found += [(key, Message(x)) for x in tree.attrs.get(WARNINGS, "").splitlines()]
    return found


def remarks(outcomes: Outcomes, names: list[str]) -> dict[str, pd.Series]:
    """Return the `failures` and the `warnings` of a run."""
    warned = {key: tree.attrs.get(WARNINGS, "") for key, tree in outcomes.results.items()}
    return {"failures": by_key(outcomes.failures, names), "warnings": by_key(warned, names)}
