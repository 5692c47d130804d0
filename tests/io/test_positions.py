"""Files of positions, as people save them."""

import pandas as pd
import pytest

import volzoo as vz
from volzoo.io.positions import read_positions

WANTED = {"JPM": 1500.0, "NA": -200.5, "7203": 30.0}


def read(tmp_path, text, encoding="utf-8", decimal=None):
    (path := tmp_path / "book.csv").write_bytes(text.encode(encoding))
    return read_positions(path, decimal, None)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("asset,shares\nJPM,1500\nNA,-200.5\n7203,30\n", "utf-8"),
        ("Ticker;Qty\r\nJPM;1.500\r\nNA;-200,5\r\n7203;30\r\n", "utf-8-sig"),
        ("My book\n\n Symbol \tShares\nJPM\t1,500\nNA\t(200.5)\n\n7203\t30\n", "utf-16"),
        ("shares,name,asset\n1000,a,JPM\n-200.5,b,NA\n500,a,JPM\n30,c,7203\n", "utf-8"),
        ("asset,side,shares\nJPM,Long,1500\nNA,SHORT,200.5\n7203,long,30\n", "utf-8"),
        (
            "asset,shares,value\nJPM,1500,10\nNA,-200.5,5\n7203,30,1\nTotal,,16\n",
            "utf-8",
        ),
    ],
)
def test_one_book_in_many_forms(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding)
    assert found["shares"].to_dict() == WANTED
    assert found["value"].isna().all()


def test_a_workbook_is_read_from_the_sheet_that_has_the_positions(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"note": ["none"]}).to_excel(writer, sheet_name="About")
        table = pd.DataFrame({"Asset": ["JPM", "NA", 7203], "Shares": list(WANTED.values())})
        table.to_excel(writer, sheet_name="Book", startrow=2, index=False)
    assert read_positions(path, None, None)["shares"].to_dict() == WANTED


def test_labels_and_a_company_called_total_are_kept(tmp_path):
    found = read(
        tmp_path, "asset,Market Value,ccy,Sector\nA,$10,usd,\nB,5,GBp,Oil\nTotal,7,EUR,Oil\n"
    )
    assert found["value"].to_dict() == {"A": 10, "B": 5, "Total": 7}
    assert found["currency"].tolist() == ["USD", "GBp", "EUR"]
    assert found["group"].dropna().tolist() == ["Oil", "Oil"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,weight\nA,1\n", "Head one column asset"),
        ("asset,shares\n", "no position"),
        ("asset,shares\nA,1\nVOD LN Equity,#N/A\n", "Line 3 has no shares"),
        ("asset,shares\nA,1\nLON:VOD,\n", "Line 3 has no shares"),
        ("asset,shares,Position\nA,1,Long\nB,2,Short\n", "Head it side"),
        ("asset,shares,Quoted in\nA,1,EUR\nB,2,JPY\n", "Head it currency"),
        ("asset,shares\ndax,1,000\n", "Line 2 has more cells"),
        ("asset,shares\nA,\nB,1\n", "Line 2 has no shares"),
        ("asset,shares\n,4\nB,1\n", "Line 2 has no asset"),
        ("asset,shares\nA,ten\n", "Line 2 has 'ten'"),
        ("asset,value\nA,60%\n", "percentage"),
        ("asset,shares\nA,1,500\nB,2\nC,3\n", "Line 2 has more cells"),
        ('asset,shares\nA,"1,500"\n', "thousands separator"),
        ("asset,shares,currency\nA,1,USD\nA,1,EUR\n", "'USD' and 'EUR'"),
        ("asset,shares,value\nA,1,\nA,,5\n", "in shares and in value"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, text, message):
    with pytest.raises(vz.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,value\nA,$10\nB,€5\n", "several currencies"),
        ("asset,shares\nA,1\nAs of 1 May,\n", "taken for a note"),
        ("date,asset,shares\n2024-01-02,A,1\n2024-01-03,A,1\n", "several dates"),
        ("asset,shares,note\ndax,1,000\n", "Line 2 is read as 1, with '000'"),
        ("asset,value,group\nA,20,banks\nB,-2,500\n", "Line 3 is read as -2, with '500'"),
    ],
)
def test_what_may_be_misread_is_warned_of(tmp_path, text, message):
    with pytest.warns(vz.DataWarning, match=message):
        read(tmp_path, text)


def test_prices_of_three_digits_beside_the_shares_are_no_cause_for_a_warning(tmp_path):
    assert read(tmp_path, "asset,shares,price\nA,10,250\nB,5,99.5\n")["shares"].tolist() == [10, 5]


def test_two_sheets_of_positions_are_refused(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        for name in ("Longs", "Shorts"):
            pd.DataFrame({"asset": ["A"], "shares": [1]}).to_excel(
                writer, sheet_name=name, index=False
            )
    with pytest.raises(vz.InputError, match="'Longs', 'Shorts'"):
        read_positions(path, None, None)
