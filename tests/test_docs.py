import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [pytest.param(page, marks=pytest.mark.slow) for page in sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_code_runs_and_links_lead_somewhere(page, reference, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / target).exists()
    for name in re.findall(r'read_csv\("(\w+\.csv)"', text):
        reference(name).to_csv(tmp_path / name, index=False)
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": __name__})
