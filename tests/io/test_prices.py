import csv
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volzoo as vz

pytestmark = pytest.mark.filterwarnings("ignore:prices jumps")

EXPORTS = {
    "yahoo_old_null.csv": (380, "1999-01-26", 7645, "2000-08-04", 16761),
    "yfinance_3row_header.csv": (400, "2010-01-04", 1132.99, "2011-08-03", 1260.34),
    "investing_en.csv": (400, "2018-03-19", 2712.92, "2019-10-17", 2997.95),
    "investing_pt.csv": (400, "2017-06-14", 1275.9, "2018-12-31", 1281.3),
    "investing_pt_thousands_only.csv": (400, "2019-07-31", 101812, "2021-03-11", 114984),
    "stooq_pl.csv": (400, "2018-01-02", 12871.39, "2019-08-02", 11872.44),
    "fred_dot.csv": (380, "2017-02-10", 19378.93, "2018-08-23", 22410.82),
    "nasdaq_dollar.csv": (400, "2018-07-27", 190.98, "2020-02-28", 273.36),
    "excel_ibovespa.xlsx": (251, "2024-04-02", 127.549, "2025-04-01", 131.147),
}
TWO_DAYS = {pd.Timestamp("2024-03-13"): 1010.5, pd.Timestamp("2024-03-14"): 1020.25}


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, codec="utf-8", **keywords):
        (path := tmp_path / "prices.csv").write_bytes(text.encode(codec))
        return vz.read_prices(path, *arguments, **keywords)

    return read


@pytest.mark.parametrize("name", EXPORTS)
def test_real_exports(name):
    if "VOLZOO_DATA" not in os.environ:
        pytest.skip("the exports have no open licence; set VOLZOO_DATA")
    prices = vz.read_prices(Path(os.environ["VOLZOO_DATA"]) / "exports" / name)
    count, first, opening, last, closing = EXPORTS[name]
    assert (len(prices), *prices.index[[0, -1]]) == (count, pd.Timestamp(first), pd.Timestamp(last))
    np.testing.assert_allclose(prices.iloc[[0, -1]], [opening, closing], atol=1e-4)


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        (
            "Date,Close,Adj Close\n2024-03-12,null,null\n2024-03-13,1,1010.5\n2024-03-14,2,1020.25",
            "utf-8-sig",
        ),
        (
            "Price,Close,High\nTicker,X,X\nDate,,\n2024-03-13,1010.5,1\n2024-03-14,1020.25,1",
            "utf-16",
        ),
        (
            'Date,Price,Change %\n"Mar 14, 2024","1,020.25",1%\n"Mar 13, 2024","1,010.50",2%',
            "utf-16-le",
        ),
        (
            "Bolsa\n\nData;Último;Máxima\n"
            "13 de março de 2024;R$ 1.010,5;1\n14/mar/24;R$ 1.020,25;1\nFonte: B",
            "cp1252",
        ),
        (
            "Data\tOtwarcie\tZamknięcie\n13 mar 2024\t1\t1 010,5 zł\n14 marca 2024\t1\t1\xa0020,25 zł",
            "cp1250",
        ),
        ("Дата;Откр.;Цена\n13.03.2024;1;1010,5\n14.03.2024;1;1020,25", "cp1251"),
        ("DATE  , CLOSE/LAST, OPEN\r03/14/24, $1020.25, $1\r03/13/24, $1010.5, $1\r", "ascii"),
        (
            "sep=|\n<TICKER>|<DATE>|<CLOSE>\nX|20240313|1'010.5\nX|20240314|1'020.25\nMean||1015",
            "ascii",
        ),
        ("Date Close\n45364 1010.5\n45365 1020.25".replace(" ", ";"), "ascii"),
        (
            ",Date,X\n0,2024-03-13 00:00:00-04:00,1010.5\n1,2024-03-14 00:00:00-05:00,1020.25",
            "ascii",
        ),
        ('"Open" "Close"\n"2024-03-13" 1 1010.5\n"2024-03-14" 1 1020.25', "ascii"),
        ("2024-03-13 1010.5\n2024-03-14 1020.25\n2024-03-14 1020.25\n2024-03-15 .", "ascii"),
    ],
)
def test_dialects(read, text, codec):
    assert read(text, codec=codec).to_dict() == TWO_DAYS


@pytest.mark.parametrize(
    ("text", "message", "option", "last"),
    [
        ("Date,Close\n01/02/2024,1\n01/03/2024,2", "dayfirst=True", {"dayfirst": True}, 2),
        ("Date;Close\n2024-01-02;1.234\n2024-01-03;1.235", "decimal=", {"decimal": ","}, 1235),
        ("Date,Close\n2024-01-02,1\n2024-01-02,2", "Lines 2 and 3", {"duplicates": "last"}, 2),
        ("Date,Bid,Ask\n2024-01-02,1,2", "Give column, from 'Bid', 'Ask'", {"column": "ask"}, 2),
        ("2024-01-02,1,2\n2024-01-03,3,4", "no headings", {"column": "column 3"}, 4),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, message, option, last):
    with pytest.raises(vz.InputError, match=message):
        read(text)
    assert read(text, **option).iloc[-1] == last


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("<html><body>Too many requests", "web page"),
        ("Date,Close\n2024-01-02,1\n2024-01-03,1O2\n2024-01-04,3", "Line 3 has '1O2'"),
        ("Date,Close\n2024-01-02,1\n2024-02-30,2", "Line 3 has '2024-02-30'"),
        ("Date,Close\n2024-01-02,1\nyesterday,2\n2024-01-04,3", "Line 3 has a price"),
        ("Date,Close\n2024-01-02,999.5\n2024-01-03,1,001.5", "Line 3 has more fields"),
        ("Date;Close\n2024-01-02;1,5\n2024-01-03;1.5", "mixes decimal marks"),
        ("Dia;Jan;Fev;Mar;Abr;Mai;Jun\n1;1,5;;2,5;;;\n2;;3,5;;;;", "grid"),
        ("Close\n1\n2\noops\n3", "Line 4 has 'oops'"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, text, message):
    with pytest.raises(vz.InputError, match=message):
        read(text)


def test_several_assets_in_any_layout(read):
    wide = read("Date,A,B\n2024-01-02,1,\n2024-01-03,3,4")
    long = read("Date,Symbol,Close\n2024-01-02,A,1\n2024-01-03,A,3\n2024-01-03,B,4")
    stacked = read(
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\n2024-01-02,1,,9,9\n2024-01-03,3,4,9,9"
    )
    np.testing.assert_array_equal(wide, [[1, np.nan], [3, 4]])
    for other in (long, stacked):
        pd.testing.assert_frame_equal(other, wide, check_freq=False)


def test_a_bare_column_and_the_account_of_what_was_chosen(read):
    assert read("10,5\n11,25\n12").tolist() == [10.5, 11.25, 12]
    source = read("Title\nDate,Open,Close\n2024-01-02,1,2\n2024-01-03,1,-\nThe end").attrs["source"]
    assert (source["columns"], source["lines_without_price"]) == (["Close"], [4])
    assert source["other_lines"] == {1: "Title", 5: "The end"}


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_binary_files(tmp_path, writer):
    table, path = (
        pd.DataFrame({"Open": 1.0, "Close": TWO_DAYS}).rename_axis("Date"),
        tmp_path / "a.xlsx",
    )
    getattr(table, writer)(path)
    assert vz.read_prices(path).to_dict() == TWO_DAYS
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(vz.InputError, match="damaged"):
        vz.read_prices(path)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_any_table_reads_back_equal_or_is_refused_as_ambiguous(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    days = pd.bdate_range(
        data.draw(st.dates(pd.Timestamp("1960").date(), pd.Timestamp("2024").date())),
        periods=pick(2, 5, 30),
    )
    digits, (point, group) = (
        pick(0, 2, 3),
        pick((".", ""), (".", ","), (",", "."), (",", " "), (",", "")),
    )
    values = (
        np.array(data.draw(st.lists(st.integers(1, 10**8), min_size=len(days), max_size=len(days))))
        / 10**digits
    )
    sign, form = (
        pick("", "$", "€ "),
        pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%d-%b-%y", "%Y%m%d"),
    )
    cells = [
        sign + f"{x:,.{digits}f}".translate({ord("."): point, ord(","): group}) for x in values
    ]
    rows = [[day.strftime(form), cell, "7"] for day, cell in zip(days, cells, strict=True)]
    rows.append([(days[-1] + pd.Timedelta(days=1)).strftime(form), pick("null", ".", "-", ""), ""])
    headings = pick(
        ["Date", "CLOSE", "Volume"], ["Datum", "Schluss", "Umsatz"], ["date", "clôture", "volume"]
    )
    stream = io.StringIO()
    lines = [
        *pick([], [["Prices of X"], []]),
        headings,
        *rows[:: pick(1, -1)],
        *pick([], [[], ["Source: Y"]]),
    ]
    csv.writer(stream, delimiter=pick(",", ";", "\t", "|")).writerows(lines)
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(
        stream.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    )
    try:
        prices, refusal = vz.read_prices(path), "dayfirst"
    except vz.InputError as error:
        prices, refusal = (
            vz.read_prices(path, dayfirst=form.startswith("%d"), decimal=point),
            str(error),
        )
    assert "dayfirst" in refusal or "decimal=" in refusal
    assert prices.to_dict() == dict(zip(days, values, strict=True))


def test_stale_prices_are_warned_of():
    with pytest.warns(vz.DataWarning, match="7 in a row up to row 107"):
        vz.log_returns([*range(1, 101), *[5] * 8, 6])
