"""What the theses' programs share: their options, their data, their fits and their tables."""

import argparse
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import volzoo as vz
from examples.page import render
from scripts.images import save_small
from volzoo.inference.tasks import Task, run_tasks

type Tables = Iterator[tuple[str, pd.DataFrame]]

_SEED = 1


def _as_tree(function: Callable[..., pd.DataFrame], *arguments: Any) -> xr.DataTree:
    table = function(*arguments).astype(float).rename_axis(index="row", columns="column")
    return xr.DataTree(xr.DataArray(table).to_dataset(name="value"))


@dataclass(frozen=True)
class Run:
    """One run of a program. Finished fits stay under `output`, so that it resumes."""

    output: Path
    quick: bool
    replicates: int | None
    executor: Any
    printed: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Print what a reader of the results must know, and keep it for the page."""
        if text not in self.notes:
            print(text)
            self.notes.append(text)

    @property
    def _spread(self) -> dict[str, Any]:
        return {"executor": self.executor, "folder": self.output / "fits", "random_seed": _SEED}

    def size[T](self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def prices(self, file: str, columns: Any = None, *, stand_in: str) -> Any:
        """Read a file under VOLZOO_DATA. Without it, say what takes its place and return None."""
        if (
            "VOLZOO_DATA" in os.environ
            and (path := Path(os.environ["VOLZOO_DATA"]) / file).exists()
        ):
            return vz.read_prices(path, columns)
        self.note(f"STAND-IN: VOLZOO_DATA does not hold {file}, so this uses {stand_in}.")
        return None

    def fit(
        self,
        models: Mapping[Any, Any],
        settings: Mapping[str, Any] | None = None,
        starts: int | None = None,
    ) -> dict[Any, Any]:
        """Sample the models with these settings, or without any maximise their likelihoods."""
        if settings is not None and self.quick:
            settings = {
                **settings,
                "draws": 100,
                "tune": 100,
                "chains": min(settings.get("chains", 2), 2),
            }
        method = "ml" if settings is None else "sample"
        fits = vz.fit_many(
            models,
            {"": lambda model: model},
            method,
            fit_options=settings or ({"starts": starts} if starts else None),
            **self._spread,
        )
        for (name, _), text in pd.concat([fits.failures, fits.warnings]).items():
            self.note(f"{name}: {text}")
        return {name: fit for (name, _), fit in fits.items()}

    def backtest(self, models: Mapping[str, Any], periods: int, **keywords: Any) -> vz.Backtest:
        return vz.backtest(models, periods, **keywords, **self._spread)

    def replicate(
        self,
        function: Callable[..., pd.DataFrame],
        cases: Mapping[Any, tuple[Any, ...]],
        count: int,
        each: int = 1,
    ) -> dict[Any, pd.DataFrame]:
        """Stack, for each case, the tables of `count` calls of ``function(*case, seed)``.

        One call makes `each` replicates. A case's key determines its seeds.
        """
        count = -(-self.replicates // each) if self.replicates else count
        study = function.__name__.replace("_", " ")
        self.note(f"The study of {study} has {count * each} replicate(s) of {len(cases)} case(s).")
        tasks = {
            (k, i): Task(_as_tree, (function, *case))
            for i in range(count)
            for k, case in cases.items()
        }
        outcomes = run_tasks(tasks, **self._spread)
        tables: dict[Any, list[pd.DataFrame]] = {k: [] for k in cases}
        for (k, _), tree in outcomes.results.items():
            tables[k].append(tree.dataset["value"].to_pandas())
        for cause in outcomes.failures.values():
            self.note(f"A replicate of {study} failed, and is left out. {cause}")
        return {k: pd.concat(parts) for k, parts in tables.items()}

    @contextmanager
    def figure(
        self, name: str, caption: str, rows: int = 1, columns: int = 1, height: float = 2.6
    ) -> Iterator[Any]:
        figure = Figure((10, 1 + height * rows), layout="constrained")
        yield figure.subplots(rows, columns)
        path = self.output / f"{name}.png"
        save_small(figure, path, caption)
        self.figures.append(path)
        print(f"Wrote {path}")


def means(stacked: pd.DataFrame) -> pd.DataFrame:
    return stacked.groupby(level=0, sort=False).mean()


def beside_printed(ours: pd.DataFrame, printed: pd.DataFrame) -> pd.DataFrame:
    """Follow each of our columns with the thesis's, where it has one."""
    ours, columns = ours.rename(index=str, columns=str), {}
    theirs = printed.pivot(index="row", columns="column", values="value")
    for name, column in ours.items():
        columns[name] = column
        if name in theirs:
            columns[f"{name} (printed)"] = theirs[name].reindex(ours.index)
    return pd.DataFrame(columns).rename_axis(None)


def main(name: str, heading: str, parts: Mapping[str, Callable[[Run], Tables]]) -> None:
    """Run a thesis's program. Each key of `parts` lists the tables that its function yields.

    `heading` names the thesis's section of docs/reproduction.md, which opens its page.
    """
    known = [table for tables in parts for table in tables.split()]
    parser = argparse.ArgumentParser(
        prog=f"python -m examples.{name}", description="Reproduce the tables."
    )
    parser.add_argument(
        "--table", choices=known, metavar="T", help=f"only one of: {' '.join(known)}"
    )
    parser.add_argument("--quick", action="store_true", help="a reduced run of a minute or two")
    parser.add_argument("--replicates", type=int, help="of each simulation study")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="the folder for results"
    )
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to run on")
    options, executor = parser.parse_args(), None
    if options.scheduler:
        from distributed import Client

        executor = Client(options.scheduler)
    printed = pd.read_csv(
        Path(__file__).parent / "printed" / f"{name}.csv",
        dtype={"table": str, "row": str, "column": str},
    )
    run = Run(
        options.output / (name + "-quick" * options.quick),
        options.quick,
        options.replicates,
        executor,
        printed,
    )
    run.output.mkdir(parents=True, exist_ok=True)
    if run.quick:
        run.note(
            "REDUCED RUN: few draws and replicates, and fewer cases. Do not cite these numbers."
        )
    made = {}
    for tables, part in parts.items():
        for table, ours in part(run) if options.table in (None, *tables.split()) else []:
            if options.table in (None, table):
                both = made[table] = beside_printed(ours, printed[printed["table"] == table])
                both.to_csv(run.output / f"table-{table}.csv", float_format="%.6g")
                print(
                    f"\nTable {table}\n{both.to_string(float_format='{:.6g}'.format, na_rep='')}\n",
                    flush=True,
                )
    page = run.output / (f"table-{options.table}.html" if options.table else "index.html")
    page.write_text(render(heading, run.notes, made, run.figures), encoding="utf-8")
    print(f"Wrote {page}")
