"""What headings mean, in the languages of the portals and back offices that export tables.

Each pattern is searched in `plain(heading)`. Most are stems, because many languages join words.
"""

import re
import unicodedata
from functools import lru_cache

Meaning = re.Pattern[str]

#: Words whose capitals do not start new words, even where a program has split them: `K Wh`.
_MIXED_CASE = re.compile(r"(?i:[kmg]wh|(?<![a-z])[kmg][ _-]wh?(?![a-z]))|[kKMG]W(?![a-z])|So[ _]?C(?![a-z])")
_LETTERS = str.maketrans(
    {"ø": "o", "æ": "ae", "ł": "l", "€": " eur ", "$": " usd ", "£": " gbp ", "¢": " ct "}
)


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Lower-case words without accents or punctuation: `Énergie_TotaleKWh` gives `energie totale kwh`."""
    text = _MIXED_CASE.sub(lambda unit: f" {re.sub('[ _-]', '', unit[0].lower())} ", text[:300])
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text)
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return " ".join(re.findall(r"[^\W_]+|%", "".join(c for c in letters if not unicodedata.combining(c))))


def _any(stems: str = "", whole: str = "") -> Meaning:
    """Matches a stem anywhere, or a whole word. An underscore stands for an optional space."""
    choices = stems.split() + [rf"\b{word}\b" for word in whole.split()]
    return re.compile("|".join(choices).replace("_", " ?"))


# Time
START = _any(
    r"start begin arriv ankunft anfang debut inicio inizio llegada aankomst ankomst plug(ged)?_in check_in"
    r" (?<!dis)connect(ed|ion|_time|_date) eingesteckt \balk[ua] aloitus poczat rozpocz zacat",
    "from von ab van vanaf fra fran desde dal od since entry in initial",
)
END = _any(
    r"(?<!week)end(e|ed|ing|_?time|_?date|zeit\w*|datum)?\b stop depart abfahrt finish \beind unplug"
    r" plug(ged)?_out check_out disconnect ausgesteckt abgesteckt vertrek salida partenza loppu paatty koniec"
    r" \b(av)?slut zakoncz konec complet termin(?!al) leav",
    "to bis tot til till until hasta fin fine fim final done exit out he",
)
PLUGGED = _any("plug connect arriv depart stay park total gesamt ankunft abfahrt steckt stand sojourn dwell")
CHARGING = _any("charging charge_(time|start|end|dur|stop) done lade(zeit|dauer) laad active idle")
TIME = _any(
    "time date datum zeit tijd fecha hora heure aika period interval epoch unix stamp",
    "ts t dt day dag tag jour dia data dato tid ora czas utc gmt mtu uur at",
)
BOOKKEEPING = _any("creat updat modif publish export issued invoice billed payment version")
ZONE = _any("time_zone zeitzone tijdzone fuseau zona_horaria utc_offset", "tz")
YEAR = _any(whole="year yyyy jahr annee ano anno jaar ar vuosi rok")
MONTH = _any(whole="month mo monat mois mes mese maand manad kuukausi miesiac")
DAY = _any(whole="day dy tag jour dia giorno dag paiva dzien")
HOUR = _any(whole="hours? hr he hb h hourending stunde heure hora ora uur timme tunti godzina hodina time")
MINUTE = _any(whole="minutes? min minuto minuut")
PERIOD = _any("period interval viertelstunde quarter kwartier", "slot sp ptu isp mtu")
DURATION = _any(
    "duration dauer duree duracion durata duracao duur varighe kesto elapsed ladezeit standzeit parkzeit"
    " (connect(ed|ion)|charg(e|ing)|park(ed|ing)|plug(ged)?(_in)?|session|total)_time laadtijd",
    "stay dwell sojourn length hours minutes",
)

# Sessions
ENERGY = _any(
    "energ consum verbrauch verbruik consomm forbruk forbrug kulutus zuzycie spotreba lademenge geladen"
    " delivered dispensed charged usage volume yield ertrag bezug einspeis",
    "[kmg]?wh",
)
DELIVERED = _any("deliver dispens charged geladen consum total actual verbrauch lademenge")
STATED = _any(
    "request estimat desired wanted needed planned expected stated target declared wunsch geplant angefordert"
    " souhait prevu solicit previst gewenst"
)
NOT_ENERGY = _any(
    "capacit kapazit batter price preis prix precio prezzo prijs cost kosten tarif saving ghg co2"
    " per_mile per_km",
    "fee rate soc % eur usd gbp chf per id type unit",
)
REGISTER = _any(
    "meter zahler zaehler compteur contador contatore register cumul kumul lifetime odczyt stand\\b",
    "reading index value",
)
CLAIMED = _any(whole="claimed")
SESSION = _any("session sesion sessie sitzung transa[ck] event vorgang", "cdr sdr (re)?charge")
ROW_ID = re.compile(r"^((object|record|row) ?)?(id|uuid|no|nr|number|ref)$")
COST = _any("cost kosten price amount betrag montant importe", "fee")
IDENTIFIER = _any(r"id\b number nummer numero identif kennung", "no nr num ref reference code key serial")
CHARGER = _any(
    "station charger charge_(point|box) charging_point evse ladepunkt saule saeule wallbox laadpa"
    " laadpunt borne cargador estacion colonnina laddare latausasema point_de_(re)?charge punto_de",
    "cp cpid space pdc lader device",
)
CONNECTOR = _any(
    "connector connecteur conector connettore anschluss stecker socket outlet uttag",
    r"port plug prise ccs\d? gun",
)
DRIVER = _any(
    "user driver rfid id_tag token card karte nutzer kunde fahrer customer badge utilisateur usuario utente"
    " gebruiker klant bruker contract emaid",
    "tag chip uid auth pas member account",
)
DESCRIPTION = _any(
    "typ model vendor status standard address adress postal zip city county state power reason count\\b group"
    " owner operator format",
    "kw",
)
PEAK = _any("max peak spitze piek")
SOC = _any("state_of_charge ladezustand ladestand", "soc")

# Series
WHOLESALE = _any("settlement_point pool_price clearing_price", "lmps? lbmp rrp spp hoep mcp smp pun")
PRICE = _any("price preis prix precio prezzo preco prijs pris hinta tarif auktion auction", "cena rate spot")
PRICE_PART = _any("congest loss component intraday system_energy volume adder", "mcc mcl exc excl")
TOTAL = _any("total gesamt", "inc incl brutto gross")
CURRENCY = _any(whole="euros? eur usd gbp chf aud cad nzd dkk nok sek pln czk huf ron kr zl")
DEAR_CURRENCY = _any(whole="euros? eur usd gbp chf aud cad nzd")
POWER = _any(
    "power leistung puissance potencia potenza vermogen effekt demand load generation erzeugung"
    " produ[ck] solar",
    "p pv last teho moc output",
)
NOT_POWER = _any(
    "reactiv blind apparent schein factor irradia voltage spannung temp frequen capacity nominal",
    r"k?var?h? kwp w_m2 k?wh_m2 %",
)
DETAIL = _any(r"max peak min(?<!\d.min)(?<!\dmin)\b phase", "l[123]")
VALUE = _any("value wert valeur valor waarde", "state quantity amount menge total")
UNIT = _any(whole="units? uom einheit unite unidad unita eenheid enhet yksikko jednostka")
SUMMARY = re.compile(
    r"(grand |sub ?)?(totals?|totaal|totale|totalt|sum|summe|summa|somme|suma|gesamt\w*|average|mean"
    r"|mittelwert|min(imum)?|max(imum)?)\b"
)
