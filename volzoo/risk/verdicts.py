"""A report's findings, in sentences for a reader who knows risk and not the sampler."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import volzoo as vz
from volzoo.base.calendar import period_name, periods_a_year
from volzoo.base.time_labels import time_label
from volzoo.core.fit import CUT, parameter_draws
from volzoo.forecasting.risk_tests import traffic_light
from volzoo.forecasting.update import SHIFTED
from volzoo.inference.diagnostics.convergence import problems
from volzoo.risk.position import Position
from volzoo.risk.profits import MEASURES, convention
from volzoo.risk.stress import RANGE
from volzoo.risk.study import BASEL_LEVEL, FEWEST_TESTED, Study

# By column of `Backtest.risk_tests`: its name, what it asks, and what a failure means.
RISK_TESTS = {
    "kupiec": ("Kupiec", "Is the number of breaches right?", "their number is wrong"),
    "independence": (
        "Christoffersen",
        "Do breaches come singly, and not in runs?",
        "they come in runs",
    ),
    "christoffersen": (
        "Christoffersen, joint",
        "Are both of those right?",
        "their number or their spacing is wrong",
    ),
    "dynamic_quantile": (
        "Dynamic quantile",
        "Are breaches unforeseeable?",
        "they could be foreseen",
    ),
    "shortfall": (
        "Du and Escanciano",
        "Are losses beyond it of the right size?",
        "their depth is wrong",
    ),
    "acerbi_szekely": (
        "Acerbi and Szekely",
        "Is the expected shortfall high enough?",
        "the expected shortfall is too low",
    ),
    "nolde_ziegel": (
        "Nolde and Ziegel",
        "Are the value at risk and the expected shortfall right together?",
        "their number or their depth is wrong",
    ),
    "nolde_ziegel_general": (
        "Nolde and Ziegel, general",
        "Does a breach lose the expected shortfall, on average?",
        "their depth is wrong",
    ),
    "berkowitz": (
        "Berkowitz",
        "Do all the outcomes fit the predicted distribution?",
        "the predicted distribution is wrong",
    ),
}
_RESIDUAL_TESTS = {
    "ljung_box_squares": "some clustering of large moves is left",
    "uniformity": "the distribution has the wrong shape",
    "cross_lag": "some assets follow others a period later, so the risk of several periods is off",
}
BACKTEST_SIZE, _RESIDUAL_SIZE, _MOST_NAMED = 0.05, 0.01, 8
_LARGEST_DRIFT = 0.4


class Check(NamedTuple):
    """`passed` is None for a check that was not made."""

    name: str
    passed: bool | None
    finding: str


def number(x: float, unit: str = "") -> str:
    if not np.isfinite(x):
        return "unbounded"
    if not unit:
        return f"{x:,.0f}" if abs(x) >= 1000 else f"{x:#.3g}".rstrip(".")
    return f"{x * (100 if unit == 'decimal' else 1):.2f}%"


def money(x: float) -> str:
    """Round to three digits, which is more than the figure can bear."""
    return f"{float(f'{x:.3g}'):z,.{2 if 0 < abs(x) < 100 else 0}f}"


def title(position: Position) -> str:
    if (book := position.question.book) is not None:
        count = int(np.count_nonzero(book.holdings["shares"]))
        return f"a book of {count} holding{'s' * (count != 1)}"
    if position.assets:
        return f"a portfolio of {np.count_nonzero(position.holdings)} assets"
    name, (weight,) = position.subject.name or "the series", position.holdings
    side = "a short position in " if weight < 0 else ""
    return f"{side}{name}" + (f", times {abs(weight):g}" if abs(weight) != 1 else "")


def introduction(position: Position, study: Study) -> str:
    time, period = position.time, period_name(position.time)
    kind = (
        "log returns"
        if position.fit.specification.subject.unit
        else "returns"
        if position.subject.unit
        else "values"
    )
    unit = (
        "Losses are in percent, and positive."
        if position.subject.unit
        else "Losses are positive, in the data's own unit."
    )
    chosen = (
        ""
        if study.comparison is None
        else (
            f", chosen from {len(study.comparison)} by how well each predicts a {period} that it "
            "has not seen"
        )
    )
    held = [f"{k} {x:.3g}" for k, x in zip(position.assets, position.holdings, strict=False) if x]
    weights = f"The weights are {', '.join(held[:_MOST_NAMED])}"
    weights += f", and those of {len(held) - _MOST_NAMED} more" * (len(held) > _MOST_NAMED)
    if (book := position.question.book) is not None:
        weights = (
            f"The book is worth {book.value:,.0f} {book.base}".strip()
            + f". Percentages are of its longs and shorts together, which come to {position.whole:,.0f}"
        )
        unit = f"Losses are positive{f', and in {book.base}' * bool(book.base)}."
    return f"{weights}. " * bool(held or book) + (
        f"The data are {position.fit.specification.observations:,} {kind}, one for each {period}, from "
        f"{time_label(time, 0)} to {time_label(time, -1)}. {unit} The model is {study.model}{chosen}."
    )


def span(position: Position, horizon: int) -> tuple[str, str]:
    """Name the periods that a figure covers, and give their dates."""
    period, dates = period_name(position.time), pd.Index(position.paths.coords.get("date", []))
    name = f"Next {period}" if horizon == 1 else f"Next {horizon} {period}s together"
    ends = dict.fromkeys(str(time_label(dates, i)) for i in (0, horizon - 1) if len(dates))
    return name, " to ".join(ends)


def _loss(position: Position, row: pd.Series, part: str = "") -> str:
    """Give a figure, its error or an end of its range, as a true percentage if the unit is known."""
    if position.money is None:
        return number(row[part or "loss"], position.subject.unit)
    return number(row["percent" + f"_{part}" * bool(part)], "percent")


def headline(position: Position) -> list[dict[str, Any]]:
    """Return a card for each horizon, with each measure's figure, range and amount of money."""
    cards, prefix = [], "" if position.money is None else "percent_"
    for horizon in position.question.horizons:
        figures = []
        for name in MEASURES.values():
            row = position.losses.loc[(name, horizon)]
            error, lower, upper = (_loss(position, row, x) for x in ("mcse", "lower", "upper"))
            doubt = f"simulation error ±{error}" if row[f"{prefix}mcse"] else ""
            if not np.isnan(row[f"{prefix}lower"]):
                doubt = f"{RANGE:.0%} range {lower} to {upper}"
            if np.isinf(row[f"{prefix}mcse"]):
                doubt = "its error is unbounded under this model"
            amount = money(row["money"]) if "money" in row else ""
            figures.append(
                {"name": name, "loss": _loss(position, row), "money": amount, "doubt": doubt}
            )
        cards.append(
            dict(zip(("name", "dates"), span(position, horizon), strict=True))
            | {"figures": figures}
        )
    return cards


def doubt(position: Position) -> str:
    """Say so if the series is far from centred on zero, as a level or a variance is."""
    y = position.returns
    return (
        "These values do not look like returns, so the figures for losses and volatility mean little."
        if abs(y.mean()) > _LARGEST_DRIFT * y.std()
        else ""
    )


def meaning(position: Position) -> str:
    question, period = position.question, period_name(position.time)
    var, shortfall = (
        _loss(position, row) + (f" ({money(row['money'])})" if "money" in row else "")
        for _, row in position.losses.xs(question.horizon, level=1).iterrows()
    )
    over = (
        f"the next {period}"
        if question.horizon == 1
        else f"the next {question.horizon} {period}s as a whole"
    )
    return (
        f"There is a {100 * (1 - question.level):.4g}% chance of losing more than {var} over "
        f"{over}. If that happens, the loss will be {shortfall} on average."
    )


def approximations(position: Position) -> list[str]:
    """Name whatever the figures rest on beyond the model and its posterior."""
    result, found = position.result, []
    attrs = {} if isinstance(result, vz.MLResult) else result["posterior"].attrs
    if CUT in attrs:
        found.append(
            "The model was fitted in two steps, first each asset and then their correlations, which "
            "approximates a joint fit."
        )
    if SHIFTED in attrs:
        found.append(
            "Its draws were brought up to date by a first-order shift, and not by a new fit."
        )
    if stand_in := position.fit.family.approximation("posterior"):
        found.append(f"Its likelihood is approximate: it uses {stand_in}.")
    if position.has_forecast and position.money is not None:
        if position.question.book is None and not position.fit.specification.subject.unit:
            found.append("The returns are taken to be log returns.")
        if (position.holdings < 0).any() or position.money.risk["capped_share"].any():
            found.append(
                "A short's loss has no limit, so a convention applies. "
                f"{convention(position.money.holdings)}"
            )
    return found


def tested(position: Position) -> str:
    if position.question.book is not None:
        return "Today's shares were held throughout, at the prices of the time. "
    return "The test is of log returns, at constant weights. " * bool(position.subject.unit)


def method(position: Position) -> str:
    text = "The figures take the estimated parameters as exact."
    if position.losses.filter(like="lower").notna().any(axis=None):
        text = (
            "The ranges show how far the figures could move because the parameters are "
            "estimated. They do not allow for the model being wrong."
        )
    if not position.question.drift:
        text += " The estimated mean return is left out."
    if position.question.value:
        text += f" Amounts of money are for a position worth {position.question.value:,.0f}."
    if position.money is not None:
        text += " Each holding is valued again on every simulated path."
    text = " ".join([text, *approximations(position)])
    return text + " Dates ahead do not allow for holidays." * ("date" in position.paths.coords)


def volatility(position: Position) -> str:
    if position.closed:
        return (
            f"There is no last price for {', '.join(map(str, position.closed[:_MOST_NAMED]))}, so "
            "the figures also cover the time since that market closed, with what the open ones "
            "did meanwhile. They are no measure of one period's volatility."
        )
    levels, unit, period = (
        position.volatilities(),
        position.subject.unit,
        period_name(position.time),
    )
    rate = " a year" if periods_a_year(position.time) else " a period"
    usual = levels.get("long run", levels["sample"])
    low, high = usual / 1.1, 1.1 * usual
    side = "above" if levels["now"] > high else "below" if levels["now"] < low else "close to"
    is_inside = levels.get("lower", np.inf) <= levels["now"] <= levels.get("upper", np.inf)
    if side != "close to" and is_inside and "long run" in levels:
        side = "within the range of"
    text = f"Volatility is now {number(levels['now'], unit)}{rate}, which is {side} its "
    if "long run" in levels:
        reach = " to ".join(number(levels.get(k, np.inf), unit) for k in ("lower", "upper"))
        text += f"long-run level of {number(usual, unit)}"
        text += f" ({RANGE:.0%} range {reach})" * (len(position.fit) > 1)
        text += f". Over the sample it was {number(levels['sample'], unit)}."
    else:
        text += f"level of {number(usual, unit)} over the sample."
    if "lower" in levels and "long run" not in levels:
        text += " The model's own long-run level is not known."
    lives = position.half_lives()
    if not len(lives):
        return f"{text} In this model a shock to it has no single half-life."
    if np.isinf(lives).all():
        return f"{text} In this model a shock to it never fades."
    # The sample cannot measure a half-life longer than itself.
    longest = len(position.time)
    ends = dict.fromkeys(
        f"{x:.0f}" if x <= longest else f"more than {longest:,}" for x in (lives.min(), lives.max())
    )
    each = f", depending on the {'asset' if position.assets else 'regime'}" * (len(ends) > 1)
    return f"{text} Half of a shock to it fades in {' to '.join(ends)} {period}s{each}."


def _convergence(result: Any) -> Check:
    if isinstance(result, vz.MLResult):
        found = "" if result.converged else "The search for the best parameters did not converge."
    else:
        found = "The sampler had trouble, which the last section describes." * bool(
            problems(result, map(str, parameter_draws(result)))
        )
    return Check("Estimation", not found, found or "It converged.")


def _residuals(tests: pd.DataFrame) -> Check:
    # Of several assets' p-values the smallest counts, with Bonferroni's correction.
    by_test = tests["p_value"].groupby(level=-1)
    smallest = by_test.min() * by_test.size()
    faults = [
        text for name, text in _RESIDUAL_TESTS.items() if smallest.get(name, 1) < _RESIDUAL_SIZE
    ]
    return Check(
        "Fit to the past",
        not faults,
        (
            " and ".join(faults)
            or "no clustering is left, and the distribution has the right shape"
        ).capitalize()
        + ".",
    )


def light(study: Study) -> tuple[str, str] | None:
    """Return the zone of the model's backtest, and a sentence that gives it."""
    if study.backtest is None:
        return None
    row = study.risk_tests.loc[(study.model, BASEL_LEVEL)]
    breaches, periods = int(row["breaches"]), round(row["expected"] / (1 - BASEL_LEVEL))
    zone = traffic_light(breaches, periods)
    return (
        zone,
        f"Basel traffic light: {zone}. The 99% value at risk had {breaches} "
        f"breach{'es' * (breaches != 1)} in {periods}, where {row['expected']:.3g} were expected.",
    )


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "below 0.001" if p < 0.001 else f"{p:.3f}"


def _backtest(study: Study, level: float) -> Check:
    if (zone := light(study)) is None:
        return Check("Backtest", None, study.untested)
    tests, passed = study.risk_tests.loc[study.model], bool(study.overall > BACKTEST_SIZE)
    if passed and (periods := round(tests["expected"][level] / (1 - level))) < FEWEST_TESTED:
        return Check("Backtest", None, f"{periods} periods are too few to pass a model.")
    found = "Taken together, the tests of the breaches find no fault"
    if not passed:
        # The overall p-value is that of the smallest one.
        worst, name = tests[list(RISK_TESTS)].stack().idxmin()
        at = f" of the {100 * worst:g}% value at risk" if worst != level else ""
        found = f"The tests of the breaches{at} find that {RISK_TESTS[name][2]}"
    return Check(
        "Backtest",
        passed,
        f"{found} (overall p-value {p_value(study.overall)}). The Basel traffic light is {zone[0]}.",
    )


def checks(study: Study, residual_tests: pd.DataFrame, level: float) -> list[Check]:
    return [_convergence(study.result), _residuals(residual_tests), _backtest(study, level)]


def overall(made: list[Check]) -> str:
    failed, passed = (sum(x.passed is kind for x in made) for kind in (False, True))
    if failed:
        return (
            f"The model failed {failed} of its {failed + passed} checks, so use these "
            "figures with care."
        )
    return (
        "The model passed all its checks."
        if passed == len(made)
        else "The model passed the checks that were made, but was not backtested."
    )
