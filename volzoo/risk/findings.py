"""All that a report's page holds, as plain tables for programs."""

import pandas as pd

import volzoo as vz
from volzoo.base.messages import Wording
from volzoo.base.time_labels import time_label
from volzoo.risk import verdicts
from volzoo.risk.position import Position
from volzoo.risk.study import Study

# It rises only if a table or a column goes, or changes its meaning.
SCHEMA = 1


def _lines(column: str, texts: list[str]) -> pd.DataFrame:
    return pd.DataFrame({column: texts}, pd.RangeIndex(1, len(texts) + 1, name="number"))


def _overview(study: Study, position: Position, checks: list[verdicts.Check]) -> pd.DataFrame:
    question, light = position.question, verdicts.light(study)
    row = {
        "schema": SCHEMA,
        "version": vz.__version__,
        "date": str(time_label(position.time, -1)),
        "first_date": str(time_label(position.time, 0)),
        "model": study.model,
        "level": question.level,
        "horizon": question.horizon,
        "drift": question.drift,
        "base": question.book and question.book.base,
        "value": question.value if question.book is None else question.book.value,
        "percent_of": position.whole if question.has_money else None,
        "passed": not any(x.passed is False for x in checks),
        "traffic_light": light and light[0],
    }
    return pd.DataFrame([row]).set_index("schema")


def _of_the_position(position: Position) -> dict[str, pd.DataFrame | None]:
    if not position.has_forecast:
        return {}
    money = position.money
    volatilities = pd.Series({} if position.closed else position.volatilities(), dtype=float)
    pairs = position.correlations.rename_axis(columns="other_asset").stack()
    return {
        "risk": position.losses,
        "contributions": position.contributions,
        "change": money and money.change,
        "stresses": money and money.stresses,
        "volatility": volatilities.rename_axis("figure").to_frame("volatility"),
        "correlations": pairs.to_frame("correlation") if position.assets else None,
    }


def _holdings(position: Position) -> pd.DataFrame:
    if (book := position.question.book) is None:
        names = pd.Index(position.assets or [position.subject.name], name="asset")
        return pd.DataFrame({"weight": position.holdings}, names)
    dates = pd.Index(book.holdings["priced"])
    return book.holdings.assign(priced=[str(time_label(dates, i)) for i in range(len(dates))])


def all_tables(
    study: Study,
    position: Position,
    checks: list[verdicts.Check],
    sentences: list[str],
    wording: Wording,
) -> dict[str, pd.DataFrame]:
    """Return the tables that this report has. `risk` is the first, if there is one."""
    verdict = pd.DataFrame(checks).set_index("name").rename_axis("check")
    tested = study.backtest is not None
    found = _of_the_position(position) | {
        "report": _overview(study, position, checks),
        "summary": _lines("sentence", sentences),
        "checks": verdict.astype({"passed": "boolean"}),
        "warnings": _lines("warning", [x.worded(wording) for x in study.warnings]),
        "approximations": _lines("approximation", verdicts.approximations(position)),
        "holdings": _holdings(position),
        "backtest": study.risk_tests if tested else None,
        "comparison": None if study.comparison is None else study.comparison.rename_axis("model"),
        "residual_tests": position.residual_tests,
        "estimates": position.estimates[0],
    }
    return {name: x for name, x in found.items() if x is not None}
