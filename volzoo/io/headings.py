"""What a column's heading says that it holds, in the main European and East Asian languages."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

# From the most wanted to the least.
PRICE_KINDS = ("adjusted", "close", "last", "price")
BAR_KINDS = ("open", "high", "low")
# What is never the closing price, and what tells the time.
OTHER_KINDS, TIME_KINDS = ("other", *BAR_KINDS), ("date", "time")
_WORDS = {
    "adjusted": """adj adjusted adjclose ajustado ajuste ajustee bereinigt bereinigter angepasst
        aggiustata aggiustato rettificata skorygowane aangepast justerad""",
    "close": """close closing settle settlement fechamento fecho cierre schluss schlusskurs
        cloture fermeture chiusura zamkniecie zamkniecia slot slotkoers stangning stangningskurs
        slutkurs sluttkurs lukkekurs paatos zaver kapanis закрытие закрытия κλεισιμο
        prccd clsprc""",
    "last": """last ltp ultimo ultima zuletzt letzter dernier ostatnio laatste senaste viimeisin""",
    "price": """price px prc value nav preco cotacao valor precio cotizacion kurs preis wert cours
        prix valeur prezzo valore cena koers prijs pris hinta fiyat цена τιμη""",
    "open": """open opening abertura apertura eroffnung eroffn erster eroffnungskurs ouverture ouv
        otwarcie otwarcia открытие откр openprc prcod opnprc""",
    "high": """high maxima maximo max hoch tageshoch haut massimo najwyzszy hoog hogsta макс
        askhi prchd hiprc""",
    "low": """low minima minimo min tief tagestief bas najnizszy laag lagsta мин bidlo prcld loprc""",
    "other": """volume vol change chg return returns ret bid ask turnover dividend dividends splits
        gains prev previous pre preclose prevclose yesterday anterior vortag precedent var variacao
        retorno volumen variacion umsatz stucke rendite variation volumi wolumen zmiana volym
        openint oi объем изм factor""",
    "symbol": """ticker symbol simbolo symbole isin permno gvkey cusip sedol""",
    "date": """date dates data datum fecha dato dia day tag jour giorno datetime timestamp period
        month дата tarih year ano jahr annee anno rok datadate""",
    "time": """time hour hora heure ora zeit uhrzeit tijd czas время unix epoch""",
}
# These scripts have no spaces, so their words are looked for within a heading.
_CHARACTERS = {
    "adjusted": "复权 復權 調整後 수정",
    "close": "收盘 收盤 終値 종가",
    "last": "最新 現在値",
    "price": "价格 價格 価格 価額 净值 淨值 株価",
    "open": "开盘 開盤 始値 시가",
    "high": "最高 高値 고가",
    "low": "最低 安値 저가",
    "other": "前收 昨收 前日 涨跌 漲跌 成交 换手 振幅 市值 因子 出来高 売買 変化 거래 대비 등락",
    "symbol": "代码 代碼 代號 コード 코드",
    "date": "日期 日付 年月日 날짜 일자",
    "time": "时间 時間 時刻 시간",
}
_PRECEDENCE = (*TIME_KINDS, *OTHER_KINDS, *PRICE_KINDS, "symbol")


def plain(text: Any) -> str:
    """Return the text in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", str(text).casefold().replace("ł", "l"))
    return "".join(x for x in letters if not unicodedata.combining(x)).strip()


_KIND_OF = {plain(word): kind for kind, words in _WORDS.items() for word in words.split()}


def kinds_in(text: Any) -> list[str]:
    """Return the kind of each known word."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text := str(text))
    words = [_KIND_OF[word] for word in re.findall(r"[^\W\d_]+", plain(spaced)) if word in _KIND_OF]
    found = (k for k, signs in _CHARACTERS.items() for x in signs.split() if x in text)
    return words if text.isascii() else [*words, *found]


def familiarity(text: str) -> int:
    """Count the known words, and the Polish ones that another code page spells almost alike."""
    return len(kinds_in(text)) + len(re.findall("zamknięci|wyższ|niższ|zł", text.casefold()))


@lru_cache(4096)
def kind_of(heading: Any) -> str | None:
    """Return what the heading says that its column holds, if it tells."""
    kinds = set(kinds_in(heading))
    if "%" in str(heading) or {"open", "interest"} <= set(re.split(r"[\W_]+", plain(heading))):
        kinds.add("other")
    return next((x for x in _PRECEDENCE if x in kinds), None)
