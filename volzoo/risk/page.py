"""One self-contained HTML page about the risk of a position."""

from dataclasses import replace
from functools import partial
from typing import Any

import jinja2
import numpy as np
import pandas as pd

import volzoo as vz
from volzoo.base.calendar import period_name
from volzoo.base.errors import about
from volzoo.base.messages import Wording, message_of
from volzoo.base.subject import Subject
from volzoo.base.time_labels import time_label
from volzoo.core.fit import CUT, parameter_draws, require_joint_posterior
from volzoo.inference.diagnostics.convergence import problems
from volzoo.risk import position_sections, tables, verdicts
from volzoo.risk.parts import MOST_DRAWN, Part, picture, table, where_possible
from volzoo.risk.position import Position
from volzoo.risk.study import Study


def _backtest(study: Study, position: Position, check: verdicts.Check) -> list[Part]:
    if study.backtest is None or (light := verdicts.light(study)) is None:
        return [{"text": f"There is no backtest. {study.untested}"}]
    level, period, time = (
        position.question.level,
        period_name(position.time),
        study.backtest.forecasts.indexes["time"],
    )
    forecasts = study.backtest.forecasts.sel(model=[study.model])
    subject = position.subject._replace(
        name=forecasts.attrs.get("series_name", position.subject.name)
    )
    if position.question.book is not None:
        subject = Subject(f"profit of the book, {position.question.book.base}".removesuffix(", "))
    own = replace(study.backtest, forecasts=forecasts.assign_attrs(subject.attrs))
    row = study.risk_tests.loc[(study.model, level)]
    failed = check.passed is False
    tests = {
        name: {
            "Question": question,
            "p-value": verdicts.p_value(row[key]),
            "Answer": "yes"
            if row[key] > verdicts.BACKTEST_SIZE
            else "no"
            if failed
            else "in doubt",
        }
        for key, (name, question, _) in verdicts.RISK_TESTS.items()
        if not np.isnan(row[key])
    }
    levels = " and ".join(f"{100 * x:g}%" for x in forecasts["level"].values)
    tests["Overall"] = {
        "Question": f"Does the model pass the tests at {levels}, taken together?",
        "p-value": verdicts.p_value(study.overall),
        "Answer": "no" if failed else "yes" if check.passed else "in doubt",
    }
    text = (
        f"Each {period} from {time_label(time, 0)} to {time_label(time, -1)} was forecast from "
        "earlier data alone. "
        f"A breach is a loss beyond that one {period}'s value at risk. {verdicts.tested(position)}"
        f"{check.finding.partition(' The Basel')[0]}"
    )
    return [
        {"text": text},
        {"text": light[1], "style": f"light {light[0]}"},
        picture(
            f"The outcomes and the {100 * level:g}% value at risk of one {period}. Circles mark "
            "the breaches.",
            partial(vz.plots.breaches, own, level),
        ),
        table(
            f"The verdict rests on the overall p-value, which is {verdicts.BACKTEST_SIZE} or less for "
            "one right model in twenty. Among so many tests, a single small one is often chance. With "
            "few breaches, a wrong model may well pass.",
            pd.DataFrame(tests).T.rename_axis("Test"),
            1,
        ),
    ]


def _comparison(study: Study, level: float) -> list[Part]:
    columns, notes = {}, []
    if (ranked := study.comparison) is not None:
        pairs = zip(ranked["looic_diff"], ranked["looic_diff_se"], strict=True)
        columns["Behind the best"] = pd.Series(
            [f"{x:.0f} ± {se:.0f}" if x else "best" for x, se in pairs], ranked.index
        )
        notes.append(
            "The distance behind the best is in leave-one-out deviance over the whole sample. "
            "Less than twice its error decides little."
        )
    if study.backtest is not None:
        columns["Breaches"] = study.risk_tests["breaches"].xs(level, level="level").astype(str)
        columns["Log score"] = study.backtest.summary()["log_score"].map("{:.3f}".format)
        notes.append(
            "The breaches and the log score are the backtest's, and a higher score is better."
        )
    if ranked is not None and study.backtest is not None:
        notes.append(
            "The model was chosen with the backtest's periods in view, which flatters it a little."
        )
    shown = pd.concat(columns, axis=1).fillna("") if columns else pd.DataFrame()
    shown = shown.rename(index={study.model: f"{study.model} (used)"}).rename_axis("Model")
    parts = [table(" ".join(notes), shown)] if len(shown) > 1 else []
    return parts + [{"text": f"{name} could not be fitted."} for name in study.left_out]


def _technical(position: Position, wording: Wording) -> list[Part]:
    result, tests = position.result, position.residual_tests
    if isinstance(result, vz.MLResult):
        sampler = [
            {
                "text": (
                    "The parameters were estimated by maximum likelihood. "
                    f"{message_of(result.message).worded(wording)}"
                )
            }
        ]
    else:
        sizes, found = (
            result["posterior"].sizes,
            problems(result, map(str, parameter_draws(result))),
        )
        verdict = (
            "" if found else " There were no divergences, and R-hat and ESS are within bounds."
        )
        if CUT in result["posterior"].attrs:
            verdict = (
                " In two steps each asset's own chains are judged. The correlations have few "
                "distinct values, so their ESS is low and their R-hat high even when all is well."
            )
        sampler = [
            {
                "text": f"The sampler made {sizes['chain']} chains of {sizes['draw']:,} draws.{verdict}"
            }
        ]
        sampler += [{"text": message_of(x).worded(wording), "style": "alarm"} for x in found]
    (estimates, count), assets = position.estimates, position.assets or [None]
    if len(assets) > MOST_DRAWN:
        tests = (
            (tests["p_value"] < 0.01)
            .groupby("test", sort=False)
            .sum()
            .to_frame("assets with a p-value below 0.01")
        )
    cut = f" These are {len(estimates)} of {count:,}." * (count > len(estimates))

    def criteria() -> Part:
        if not isinstance(result, vz.MLResult):
            require_joint_posterior(result, "A table of criteria")
        return table("Information criteria.", tables.criteria(result))

    return [
        table("Tests of the residuals. A small p-value speaks against the model.", tests),
        *(
            picture(
                f"The residuals{f' of {x}' * (x is not None)}.",
                partial(vz.plots.residuals, result, asset=x),
                2,
            )
            for x in (assets if len(assets) <= MOST_DRAWN else [])
        ),
        *where_possible(
            partial(
                picture,
                "The transition between the regimes.",
                partial(vz.plots.transition_function, result),
            )
        ),
        table(f"The parameters, with 95% intervals.{cut}", estimates),
        *where_possible(criteria),
        *sampler,
    ]


def _risk(position: Position) -> dict[str, Any]:
    if not position.has_forecast:
        return {
            "no_forecast": "There is no forecast, as the model needs the future of its regressors."
        }
    return {"cards": verdicts.headline(position)} | {
        x.__name__: x(position) for x in (verdicts.meaning, verdicts.method, verdicts.volatility)
    }


def render(
    study: Study, position: Position, wording: Wording
) -> tuple[str, list[str], list[verdicts.Check]]:
    """Return the page, the sentences that sum it up, and its checks."""
    level = position.question.level
    with about(study.model, study.remarks):
        risk = _risk(position)
        checks = verdicts.checks(study, position.residual_tests, level)
        of_the_position = {
            "What changed": position_sections.change,
            "Stresses": position_sections.stresses,
            "Outlook": position_sections.outlook,
            "What makes up the risk": position_sections.makeup,
        }
        sections = {k: x(position) for k, x in of_the_position.items() if position.has_forecast}
        sections |= {
            "Holdings": position_sections.holdings(position),
            "Backtest": _backtest(study, position, checks[-1]),
            "Models compared": _comparison(study, level),
            "For the modeller": _technical(position, wording),
        }
    sections["Warnings"] = [{"text": x.worded(wording), "style": "alarm"} for x in study.warnings]
    summary = {
        "introduction": verdicts.introduction(position, study),
        "doubt": verdicts.doubt(position),
        "overall": verdicts.overall(checks),
    }
    pages = jinja2.Environment(loader=jinja2.PackageLoader("volzoo.risk", "."), autoescape=True)
    page = pages.get_template("page.html").render(
        name=verdicts.title(position),
        level=f"{100 * level:g}%",
        checks=checks,
        warnings=len(study.warnings),
        specification=repr(position.fit.family),
        sections={title: parts for title, parts in sections.items() if parts},
        version=vz.__version__,
        **summary | risk,
    )
    sentences = [
        summary["introduction"],
        summary["doubt"],
        risk.get("meaning"),
        risk.get("volatility"),
        summary["overall"],
    ]
    return page, [x for x in sentences if x], checks
