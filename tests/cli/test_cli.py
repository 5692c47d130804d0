import csv
import io
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import typer

import volzoo as vz
from tests.helpers import new_process, short_sample
from tests.zoo import ZOO
from volzoo.cli.main import app

NAME = "=1+1<script>[b]$x$"
QUICK = ["--draws", "50", "--seed", "1"]


def test_the_help_explains_every_option():
    group = typer.main.get_command(app)
    for command in (group, *group.commands.values()):
        assert [x.name for x in command.params if not x.help] == [], command.name


def test_help_loads_no_heavy_library():
    program = "import sys, volzoo.cli.main as m; m.app(['fit', '--help'], standalone_mode=False)"
    program += "; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "--returns" in loaded
    assert not {"pymc", "pytensor", "pandas", "numpy"} & set(loaded)


def test_models_lists_the_zoo(run):
    assert {
        x["model"].replace("-", "_") for x in json.loads(run("models", "--json"))["models"]
    } == set(ZOO)


def test_fit_and_forecast_equal_the_librarys(run):
    rows = json.loads(
        run(
            "fit",
            "sp500",
            "--start",
            "2018",
            "-m",
            "gjr-garch:ar=1",
            "--dist",
            "t",
            "-o",
            "a.nc",
            "--json",
            *QUICK,
        )
    )
    idata = short_sample(vz.gjr_garch(vz.datasets.sp500("2018"), ar=1, dist="t"), 50)
    assert [x["mean"] for x in rows["estimates"]] == pytest.approx(
        vz.summary(idata)["mean"].tolist()
    )
    first, *rest = csv.DictReader(io.StringIO(run("forecast", "a.nc", "--horizon", "3", "--csv")))
    assert float(first["var_99"]) == pytest.approx(vz.value_at_risk(vz.forecast(idata)).item())
    assert (first["origin"], len(rest)) == ("2018-12-31", 2)


def test_a_backtest_takes_a_horizon(run, monkeypatch):
    monkeypatch.setattr("volzoo.inference.tasks.local_pool", ThreadPoolExecutor)
    flags = [
        "--start",
        "2016",
        "--ml",
        "--periods",
        "50",
        "--horizon",
        "5",
        "--seed",
        "1",
        "--json",
    ]
    (found,) = json.loads(run("backtest", "sp500", *flags))["scores"]
    model, quiet = vz.garch(vz.datasets.sp500("2016")), {"executor": "serial", "progressbar": False}
    expected = vz.backtest(model, 50, horizon=5, method="ml", random_seed=1, **quiet).summary()
    assert found["log_score"] == pytest.approx(expected["log_score"].item(), abs=0.02)


def test_compare_and_backtest(run, monkeypatch):
    ranked = json.loads(
        run(
            "compare",
            "sp500",
            "--start",
            "2017",
            "-m",
            "arch",
            "-m",
            "garch:dist=t",
            "--json",
            *QUICK,
        )
    )
    assert ranked["comparison"][0]["model"] == "garch:dist=t"
    monkeypatch.setattr("volzoo.inference.tasks.local_pool", ThreadPoolExecutor)
    printed = run(
        "backtest",
        "sp500",
        "--start",
        "2016",
        "-m",
        "arch",
        "-m",
        "garch",
        "--ml",
        "--periods",
        "100",
    )
    assert all(word in printed for word in ("kupiec", "qlike", "included"))


def test_names_stay_text(run, panel, tmp_path):
    panel[:200].rename(columns={"sp500": NAME}).to_csv(tmp_path / "r.csv")
    assert (
        next(csv.reader(io.StringIO(run("describe", "r.csv", "--returns", "--csv"))))[1]
        == f"'{NAME}"
    )
    assert NAME in run("fit", "r.csv", "--returns", "-m", "ccc", "--ml", "-o", "a.nc")
    run("report", "a.nc")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "=1+1&lt;script&gt;[b]$x$" in page
    assert page.count("src=") == page.count('src="data:image/png') > 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit missing.csv", "No such file or directory: missing.csv"),
        ("fit sp500 -m garh", "Unknown model 'garh'. Did you mean 'garch'"),
        ("fit sp500 -m garch:r=1", "'r' does not apply"),
        ("fit sp500 -m garch:y=1", "multiple values"),
        ("fit sp500 -m dcc", "takes 2 to"),
        ("fit sp500 --start soon", "need dates"),
        ("fit sp500 -o nowhere/a.nc", "folder that exists"),
        ("fit dates.csv -o dates.csv", "the file being read"),
        ("describe dates.csv", "--dayfirst or --monthfirst"),
        ("forecast dates.csv", "not a netCDF file"),
    ],
)
def test_a_mistake_gets_one_line(run, tmp_path, arguments, message):
    (tmp_path / "dates.csv").write_text("Date,Close\n01/02/2024,1\n01/03/2024,2", encoding="utf-8")
    (line,) = run(*arguments.split(), status=1).splitlines()
    assert message in line


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
@pytest.mark.parametrize("model", ["garch", "sw-garch", "sv"])
def test_ctrl_c_ends_cleanly_and_saves_nothing(model, tmp_path):
    command = [
        sys.executable,
        "-m",
        "volzoo",
        "fit",
        "sp500",
        "-m",
        model,
        "--draws",
        "200000" if model == "garch" else "15000",
        "--chains",
        "1",
        "-o",
        "a.nc",
    ]
    process = subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(15)
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=120)[1]
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [])


def test_an_unknown_option_gets_one_line(run):
    assert run("fit", "sp500", "--draws", "many", status=2).count("\n") == 1
    assert "backtest" in run()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_full_disk_still_prints_the_estimates(tmp_path):
    vz.datasets.sp500("2016", "2017", prices=True).to_csv(tmp_path / "prices.csv")
    process = new_process(
        f"""
        import resource, sys
        from volzoo.cli.main import main
        sys.argv[1:] = ["fit", {str(tmp_path / "prices.csv")!r}, "--out", {str(tmp_path / "fit.nc")!r}]
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
        main()
        """
    )
    printed, errors = process.communicate()
    assert process.returncode == 1
    assert "beta" in printed
    assert "looic" in printed
    assert errors.splitlines()[-1] == f"Error: File too large: {tmp_path / 'fit.nc'}."
    assert [x.name for x in tmp_path.iterdir()] == ["prices.csv"]


def test_a_setting_names_a_further_series_by_its_column_or_its_file(run):
    y, x = vz.datasets.sp500("2016"), vz.datasets.wti().resample("MS").std()
    measure = vz.realized_variance(vz.datasets.sp500_bars("2016"))[y.index]
    y.to_frame("ret").assign(rv=measure).to_csv("daily.csv")
    x.to_frame("risk").assign(other=1 - x).to_csv("slow-series.csv")
    cases = {
        ("ret", "realized-garch:realized=rv"): vz.realized_garch(y, measure),
        ("ret", "garch-midas:x=slow-series.csv#risk,lags=6"): vz.garch_midas(y, x, 6),
        ("rv", "har:lags=[1,5],log=true"): vz.har(measure, (1, 5), log=True),
    }
    for (column, name), model in cases.items():
        printed = run(
            "fit", "daily.csv", "--returns", "--column", column, "-m", name, "--ml", "--json"
        )
        assert json.loads(printed)["criteria"][0]["value"] == pytest.approx(vz.fit_ml(model).loglik)
    assert "realized=COLUMN" in run("fit", "sp500", "-m", "realized-garch", status=1)
    assert "--returns" in run("fit", "daily.csv", "--column", "rv", "-m", "har", status=1)
