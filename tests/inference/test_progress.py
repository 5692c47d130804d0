"""A search shows a bar only once it has taken long."""

import numpy as np
import pytest

import volzoo as vz
from tests.families.correlation import plain
from volzoo.inference import progress


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)


def test_a_quick_search_shows_nothing(returns, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", np.inf)
    vz.fit_ml(vz.garch(returns))
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("shown", [True, False])
def test_a_long_search_for_the_maximum_shows_a_bar(returns, capsys, impatient, shown):
    vz.fit_ml(vz.garch(returns), progressbar=shown)
    printed = capsys.readouterr().err
    assert ("Maximising" in printed and "100%" in printed) if shown else printed == ""


def test_two_steps_show_each_of_their_stages(capsys, impatient):
    y = vz.simulate(vz.dcc, plain.design(2), 400, random_seed=1)["y"].values
    options = {"margin_draws": 4, "cores": 1, "compute_convergence_checks": False}
    vz.sample(vz.dcc(y), 100, "two_step", random_seed=1, **options)
    printed = capsys.readouterr().err
    assert all(x in printed for x in ("the margins", "Finding the mode", "the correlation"))
