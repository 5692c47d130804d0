import ast
from pathlib import Path

import volzoo as vz

PACKAGE = Path(vz.__file__).parent
LAYERS = [
    "native",
    "recursions",
    "parameters",
    "innovations",
    "families",
    "inference",
    "assessment",
    "forecasting",
    "io",
    "plots",
    "cli",
]


def test_imports_run_one_way():
    for position, layer in enumerate(LAYERS):
        for file in (PACKAGE / layer).rglob("*.py"):
            imports = [
                n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)
            ]
            used = {n.module.split(".")[1] for n in imports if n.module.startswith("volzoo.")}
            assert not used & set(LAYERS[position + 1 :]), file


def test_public_functions_have_an_example():
    functions = [
        x for name in vz.__all__ if callable(x := getattr(vz, name)) and not isinstance(x, type)
    ]
    assert functions
    assert [x.__name__ for x in functions if ">>>" not in x.__doc__] == []
