"""The sections of a report that concern the position: its outlook, its parts, and its stresses."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import volzoo as vz
from volzoo.base.calendar import period_name
from volzoo.base.time_labels import time_label
from volzoo.risk import tables, verdicts
from volzoo.risk.parts import MOST_DRAWN, MOST_LISTED, Part, picture, table, where_possible
from volzoo.risk.position import Position
from volzoo.risk.profits import MEASURES

_RECENT, _MOST_CORRELATED = 60, 8


def outlook(position: Position) -> list[Part]:
    paths, weights, period = position.paths, position.weights, period_name(position.time)
    subject, history = position.subject, position.returns.iloc[-_RECENT:]
    if weights:
        subject = subject._replace(name="the portfolio" if position.assets else "the position")
    y = tables.held(paths["y"], weights)
    if (money := position.money) is not None:
        subject, past = subject._replace(unit="percent"), position.fit.specification.series["y"]
        y = y.copy(data=money.profit_paths(paths["y"].values.reshape(*y.shape, -1)))
        history[:] = money.past_profits(past[-_RECENT:].reshape(len(history), -1))
    own = paths[[]].assign(y=y, variance=y * np.nan).drop_attrs().assign_attrs(subject.attrs)
    fan = partial(vz.plots.forecast, own, "cumulative", history=history, probs=(0.5, 0.9, 0.98))
    caption = (
        "The path so far, and where the cumulative return may go from "
        f"{time_label(position.time, -1)}. The bands hold these shares of the outcomes."
    )
    parts = [picture(caption, fan)]
    if not position.assets:
        caption = f"The volatility of one {period}, over the whole sample."
        parts.append(picture(caption, partial(vz.plots.volatility, position.result)))
    caption = "The probability of the more turbulent or the higher regimes."
    regimes = partial(vz.plots.regime_probabilities, position.result)
    return parts + where_possible(partial(picture, caption, regimes))


def _amount(row: pd.Series, suffix: str = "") -> str:
    if "money" in row:
        return verdicts.money(row[f"money{suffix}"])
    kind = "percent" if "percent" in row else "loss"
    return verdicts.number(row[kind + suffix], "percent" * (kind == "percent"))


def _with_error(row: pd.Series) -> str:
    error = row.filter(like="_mcse").iloc[0]
    return _amount(row) + f" ±\N{NO-BREAK SPACE}{_amount(row, '_mcse')}" * bool(error)


def _by_measure(rows: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """Return a column of text for each measure."""
    own = {name: rows.loc[name].loc[horizon] for name in MEASURES.values()}
    return pd.DataFrame({name: x.apply(_with_error, axis=1) for name, x in own.items()})


def _contributions(position: Position, kind: str, horizon: int) -> Part:
    rows = position.contributions.loc[kind]
    parts = rows.loc["Value at risk"].loc[horizon].iloc[:, 0]
    shown = _by_measure(rows, horizon).assign(Share=(parts / parts.sum()).map("{:z.0%}".format))
    order = parts[parts != 0].abs().sort_values(ascending=False).index
    caption = f"{verdicts.span(position, horizon)[0]}: each {kind}'s part of the risk."
    if len(order) > MOST_LISTED:
        caption += f" These are the largest {MOST_LISTED} of {len(order)}."
    return table(caption, shown.loc[order[:MOST_LISTED]].rename_axis(kind.capitalize()))


def makeup(position: Position) -> list[Part]:
    if len(position.contributions.loc["asset"].index.unique("name")) < 2 and not position.assets:
        return []
    period, matrix = period_name(position.time), position.correlations
    note = (
        "The parts sum to the whole, and a hedge's is negative. Each has its simulation error, and "
        "its share of the value at risk."
    )
    parts = [{"text": note}] + [
        _contributions(position, kind, horizon)
        for kind in position.contributions.index.unique("by")
        for horizon in position.question.horizons
    ]
    if not position.assets:
        return parts
    largest = position.largest_series
    shown, among = largest[:_MOST_CORRELATED], ", among the largest risks"
    caption = f"The correlations for the next {period}{among * (len(largest) > len(shown))}."
    asset = None if len(matrix) <= MOST_DRAWN else largest[0]
    return [
        *parts,
        table(caption, matrix.loc[shown, shown].map("{:.2f}".format).rename_axis("Asset")),
        picture(
            "The correlations over time.",
            partial(vz.plots.correlations, position.thinned, asset=asset),
        ),
        *(
            picture(
                f"The volatility of {x}, for one {period}.",
                partial(vz.plots.volatility, position.thinned, asset=x),
            )
            for x in largest[:MOST_DRAWN]
        ),
    ]


def change(position: Position) -> list[Part]:
    if position.money is None or (rows := position.money.change) is None:
        return []
    since, parts = rows["since"].iloc[0], []
    titles = {"previous": f"On {since}", "now": "Now"}
    for horizon in position.question.horizons:
        shown = _by_measure(rows, horizon).rename(lambda x: titles.get(x, f"Change in {x}"))
        parts.append(table(f"{verdicts.span(position, horizon)[0]}.", shown.rename_axis("Step")))
    note = (
        f"The risk on {since} and its four changes sum to today's. A change within twice its "
        "simulation error may be none."
    )
    return [{"text": note}, *parts]


def stresses(position: Position) -> list[Part]:
    if position.money is None:
        return []
    rows, shown = position.money.stresses, dict[str, Any]()
    if "money" in rows:
        shown["Loss"] = rows["money"].map(verdicts.money)
    shown["Percent"] = rows["percent"].map("{:.2f}%".format)
    if (has_range := rows["percent_upper"] - rows["percent_lower"] > 1e-9).any():
        ends = (f"{_amount(x, '_lower')} to {_amount(x, '_upper')}" for _, x in rows.iterrows())
        shown["90% range"] = pd.Series(ends, rows.index).where(has_range, "")
    caption = (
        f"A shock comes in one {period_name(position.time)}, and whatever it leaves out is drawn "
        "given it. Past moves are applied to today's holdings. A gain is negative."
    )
    return [table(caption, pd.DataFrame(shown).rename_axis("Scenario"))]


def holdings(position: Position) -> list[Part]:
    if (book := position.question.book) is None:
        return []
    rows = book.holdings.sort_values("value", key=abs, ascending=False)
    dates = pd.Index(rows["priced"])
    shown = pd.DataFrame(
        {
            "Shares": rows["shares"].map(lambda x: f"{x:,.2f}".removesuffix(".00")),
            "Price": [
                f"{x:,.6g} {k}".strip()
                for x, k in zip(rows["price"], rows["currency"], strict=True)
            ],
            "Priced": [str(time_label(dates, i)) for i in range(len(dates))],
            "Value": rows["value"].map("{:,.0f}".format),
        }
    )
    caption = (
        f"Each holding at its last price{f', with its value in {book.base}' * bool(book.base)}."
    )
    return [table(caption, shown.rename_axis("Asset"))]
