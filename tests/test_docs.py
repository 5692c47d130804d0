import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest

from scripts import api_reference

ROOT = Path(__file__).parent.parent
PAGES = [
    pytest.param(page, marks=pytest.mark.slow)
    for page in [*sorted(ROOT.glob("docs/*.md")), ROOT / "models/README.md"]
]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *PAGES], ids=lambda page: str(page.relative_to(ROOT))
)
def test_code_runs_and_links_lead_somewhere(page, reference, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#:]+)[#)]", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / target).exists()
    for name in re.findall(r'read_csv\("(\w+\.csv)"', text):
        reference(name).to_csv(tmp_path / name, index=False)
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": __name__})


def test_the_api_reference_is_current():
    assert api_reference.PAGE.read_text() == api_reference.reference(), (
        "run python -m scripts.api_reference"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_run(path):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.NotebookClient(notebook, timeout=900).execute()


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/printed/*.csv")), ids=lambda path: path.stem
)
def test_each_thesis_gives_all_its_tables_without_outside_data(path, tmp_path, monkeypatch):
    monkeypatch.delenv("VOLZOO_DATA", raising=False)
    command = [sys.executable, "-m", f"examples.{path.stem}", "--quick", "--output", tmp_path]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "REDUCED RUN" in printed
    assert "STAND-IN" in printed
    page = (tmp_path / f"{path.stem}-quick/index.html").read_text(encoding="utf-8")
    assert all(x in page for x in ("REDUCED RUN", "STAND-IN", "verdict", "(printed)", "<img"))
    for table in set(pd.read_csv(path, dtype=str)["table"]):
        assert (
            pd.read_csv(tmp_path / f"{path.stem}-quick/table-{table}.csv", index_col=0)
            .notna()
            .any(axis=None)
        )


@pytest.mark.slow
def test_gasparinis_table_7_2(reference, tmp_path):
    reference("ibovespa.csv")
    command = [
        sys.executable,
        "-m",
        "examples.gasparini2013",
        "--quick",
        "--table",
        "7.2",
        "--output",
        tmp_path,
    ]
    subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    table = pd.read_csv(tmp_path / "gasparini2013-quick/table-7.2.csv", index_col=0).to_numpy()
    assert table.shape == (6, 12)
    assert abs(table[:, ::2] - table[:, 1::2]).max() < 0.001
