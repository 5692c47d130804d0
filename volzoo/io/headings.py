"""What a column's heading says that it holds, in the main European languages."""

import re
import unicodedata
from typing import Any

# From the most wanted to the least, then those that are never prices.
PRICE_KINDS = ("adjusted", "close", "price")
_WORDS = {
    "adjusted": """adj adjusted adjclose ajustado ajuste ajustee bereinigt bereinigter angepasst
        aggiustata aggiustato rettificata skorygowane aangepast justerad""",
    "close": """close closing last settle settlement fechamento fecho ultimo ultima cierre
        schluss schlusskurs zuletzt letzter cloture fermeture dernier chiusura
        zamkniecie zamkniecia ostatnio slot slotkoers laatste stangning stangningskurs
        slutkurs senaste sluttkurs lukkekurs paatos viimeisin zaver kapanis закрытие
        закрытия κλεισιμο""",
    "price": """price px value nav preco cotacao valor precio cotizacion kurs preis wert cours
        prix valeur prezzo valore cena koers prijs pris hinta fiyat цена τιμη""",
    "other": """open opening high low volume vol change chg return returns ret bid ask turnover
        dividend dividends splits gains prev previous abertura maxima maximo minima
        minimo max min var variacao retorno apertura volumen variacion eroffnung eroffn
        erster eroffnungskurs hoch tief tageshoch tagestief umsatz stucke rendite
        ouverture ouv haut bas variation massimo minimo volumi otwarcie otwarcia
        najwyzszy najnizszy wolumen zmiana hoog laag hogsta lagsta volym openint oi
        открытие откр макс мин объем изм""",
    "symbol": """ticker symbol simbolo symbole isin""",
    "date": """date data datum fecha dato dia day tag jour giorno datetime timestamp period
        month дата tarih year ano jahr annee anno rok""",
}


def plain(text: Any) -> str:
    """Return the text in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", str(text).casefold().replace("ł", "l"))
    return "".join(x for x in letters if not unicodedata.combining(x)).strip()


_KIND_OF = {plain(word): kind for kind, words in _WORDS.items() for word in words.split()}


def _kinds(text: Any) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text))
    return [_KIND_OF[word] for word in re.findall(r"[^\W\d_]+", plain(spaced)) if word in _KIND_OF]


def familiarity(text: str) -> int:
    """Count the known words, and the Polish ones that another code page spells almost alike."""
    return len(_kinds(text)) + len(re.findall("zamknięci|wyższ|niższ|zł", text.casefold()))


def kind_of(heading: Any) -> str | None:
    """Return "adjusted", "close", "price", "other", "symbol" or "date", if the heading tells."""
    kinds = set(_kinds(heading)) | ({"other"} if "%" in str(heading) else set())
    return next((x for x in ("date", "other", *PRICE_KINDS, "symbol") if x in kinds), None)
