"""Declared dependencies, narrow encodings, read-only folders, and the time to build long lags."""

import ast
import importlib.metadata
import re
import sys
import tomllib
from pathlib import Path

import pytest
from pytensor.graph.traversal import toposort

import volzoo as vz
from tests.helpers import in_a_new_process
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_graph

ROOT = Path(__file__).parents[1]


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    owners = importlib.metadata.packages_distributions()
    for path in (ROOT / "volzoo").rglob("*.py"):
        # A module with the name of an extra is imported only by those who have that extra.
        extra = project["optional-dependencies"].get(path.stem, [])
        declared = {re.match(r"[\w-]+", x)[0] for x in project["dependencies"] + extra}
        imported = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [x.name for x in node.names]
                )
                imported |= {name.partition(".")[0] for name in names}
        outside = imported - sys.stdlib_module_names - {"volzoo"}
        assert {owners[name][0].lower().replace("_", "-") for name in outside} <= declared, path


@pytest.mark.slow
def test_output_in_cp1252(tmp_path):
    prices = vz.datasets.sp500("2016", "2017", prices=True).rename("日経").to_frame()
    prices.assign(Δ=prices["日経"].values[::-1]).to_csv(tmp_path / "prices.csv")
    printed = in_a_new_process(
        f"""
        import runpy, sys
        y = vz.datasets.sp500("2016", "2017")
        model = vz.gjr_garch(y)
        print(vz.fit_ml(model), vz.explain(model), vz.summary(vz.sample(model, 100, tune=100)))
        print(vz.backtest(model, 50, method="ml", executor="serial"))
        file = {str(tmp_path / "prices.csv")!r}
        for command in (["--help"], ["models"], ["fit", "--help"], ["describe", file]):
            sys.argv[1:] = command
            try:
                runpy.run_module("volzoo", run_name="__main__")
            except SystemExit as end:
                assert not end.code
        """,
        PYTHONIOENCODING="cp1252",
    )
    assert "\\u65e5\\u7d4c" in printed.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses /proc, which nobody can write to")
def test_a_read_only_home_and_package():
    printed = in_a_new_process(
        """
        model = vz.lstar(vz.datasets.sp500("2016", "2016"), 1, None)
        print(vz.sample(model, 20, tune=20, chains=1).posterior.sizes["draw"])
        """,
        before="""
        import os, sys
        def refuse(event, arguments):
            writing = os.O_WRONLY | os.O_RDWR
            writes = event == "os.mkdir" or (event == "open" and arguments[2] & writing)
            if writes and str(arguments[0]).startswith(os.environ["PYTHONPATH"]):
                raise PermissionError(13, "read-only")
        sys.addaudithook(refuse)
        allowed = os.access
        os.access = lambda path, mode: allowed(path, mode) and not (
            mode & os.W_OK and str(path).startswith(("/proc", os.environ["PYTHONPATH"]))
        )
        """,
        HOME="/proc/home",
        XDG_CACHE_HOME="",
    )
    assert printed.stdout.split()[-1] == "20"


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "build",
    [
        lambda y, n: vz.arch(y, p=5 * n),
        lambda y, n: vz.gjr_garch(y, p=5 * n, q=5 * n),
        lambda y, n: vz.egarch(y, q=5 * n),
        lambda y, n: vz.garch(y, ar=5 * n),
        lambda y, n: vz.switching_variance(y, regimes=n),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too few for")
def test_graphs_grow_linearly_with_lags_and_regimes(build, returns):
    def size(outputs):
        return sum(
            1 + size(getattr(x.op, "step", None) and x.op.step.outputs)
            for x in toposort(outputs or [])
        )

    half, whole = (
        size([posterior_graph(specification_of(build(returns, n)).family)[1]]) for n in (5, 10)
    )
    assert whole < 2.05 * half
