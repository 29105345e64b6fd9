"""What the words of a heading say of its column, mostly in the languages of western and central Europe."""

import functools
import re
import unicodedata

from valleyfill.parsing.sheets.sheet import words

_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l"})


def any_of(stems: str) -> re.Pattern[str]:
    """A pattern for any of these word stems, which have no accents and are separated by spaces.

    Within a stem, _ is a space or none, and < and > are a word's edges.
    """
    return re.compile("|".join(stems.split()).replace("_", " ?").replace("<", r"\b").replace(">", r"\b"))


_START = any_of(
    "start begin anfang debut demarr inicio inizio comienzo <alku aloit alkoi rozpocz poczat zacat zahaj aanvang "
    "开始 開始"
)
_END = any_of(
    "<end ende> endzeit end_(time|date) beendet stop finish <fin> <fine> <fim> <final> finaliz finito termin expir "
    "<eind beeindigd slut fardig faerdig fullfort <lop[pe] paatty zakoncz koniec ukoncen <konec 结束 終了"
)
_ARRIVAL = any_of(
    "arriv ankunft ankomst aankomst llegada chegada <plug(ged)?_in <connect(ed|ion)?(>|time|date) <conex <connexion "
    "eingesteckt angesteckt angeschlossen <verbunden <branche tilkobl tilslut inkoppl <ansl[uo] aangesloten check_in"
)
_DEPARTURE = any_of(
    "depart abfahrt vertrek salida saida partenza avgang avreise afgang <leav(e|ing) <left> unplug <plug(ged)?_out "
    "disconnect desconex deconnex debranche abgesteckt ausgesteckt getrennt frakobl urkoppl losgekoppeld check_out"
)
_FROM = any_of("<(from|since|von|ab|van|vanaf|fra|fran|desde|dal|od|in)> valid_from")
_UNTIL = any_of("<(to|until|till|thru|through|bis|tot|til|hasta|ate|jusqu|out|back|return|completed?)> valid_to")
_CREATED = any_of("creat[eo] erstellt <cree> criado aangemaakt opp?rettet skapad luotu utworz vytvor")
_CHARGING = any_of("charg <lade <laad <ladd carga ricarica commit")
_STAY = any_of("park plug connect session transaction stay total gesamt <stand verbind")
_DURATION = any_of(
    "duration dauer duree durata duracion duracao <duur varighe[td] kesto trwania trvani <length <stay> dwell "
    "^(hours|hrs|minutes|mins|seconds)$ "
    "(connected|connection|parking|park|parked|session|total|plugged_in|charge|charging)_time standzeit"
)
_CLOCK_WORDS = (
    "time|times|hour|zeit|zeitpunkt|uhrzeit|uhr|stunde|heure|horaire|hora|horario|ora|orario|tijd|tijdstip|uur|tid|"
    "tidspunkt|tidpunkt|kl|klockan|klockslag|klokken|klokkeslett|klokkeslaet|aika|klo|kello|kellonaika|czas|godzina|cas"
)
_TIME_WORDS = (
    f"{_CLOCK_WORDS}|timestamp|stamp|datetime|date|day|period|interval|slot|when|mtu|hours|zeitstempel|zeitraum|datum|"
    "tag|jour|horodate|fecha|dia|data|giorno|dag|dato|paiva|paivamaara|pvm"
)
_BESIDE_A_TIME = r"locale?|lokal|utc|gmt|cest|cet|mez|mesz|iso|unix|and|und|et|y|of|dd|mm|yyyy|yy|hh|ss|\d+"
_ONLY_A_TIME = re.compile(rf"(?:(?:{_BESIDE_A_TIME}) )*(?:{_TIME_WORDS})(?: (?:{_TIME_WORDS}|{_BESIDE_A_TIME}))*")
TIME = re.compile(rf"\b(?:{_TIME_WORDS})\b")
_CLOCK = re.compile(rf"\b(?:{_CLOCK_WORDS})\b")
_BESIDE_A_CLOCK = re.compile(
    rf"{_BESIDE_A_TIME}|{_CLOCK_WORDS}|d[aeiou]?|del|la|at|h|day|valid|gultig|actual|plug(ged)?|check|session|event|"
    "charg(e|ing)|carga|ricarica|latauksen"
)
_DATE_OR_FEE = any_of("datum> date> dato> dag> tag> paiva pvm gebuhr tarie avgift maksu")
ZONE = any_of("time_zone zeitzone <tz> <zone> offset fuseau")
STATED = any_of("stated estimat request planned expected announced geplant voraussicht prevu")
METER = any_of("meter zahler compteur contat?d?or matare maler mittari licznik meric <metro> register reading")
SOC_OR_ODOMETER = any_of("<soc> state_of_charge ladestand batter percent odo mileage kilometerstand")
ENERGY = any_of("energ strommenge lademenge verbrauch geladen consum consomm verbruik forbruk forbrug forbrukning")
POWER = any_of("power leistung puissance poten[czt] vermogen effekt <teho <moc> vykon <rate>")
UNIT = re.compile(r"(units?|uom|einheit|unite|unidad|eenheid|enhe[td])( of measure(ment)?)?")
VEHICLE = any_of(
    "vehic[lu] <cars?> <van> <auto> fahrzeug kennzeichen voertuig fordon kjoretoy koretoj ajoneuvo veic[ou]lo pojazd "
    "vozidlo <vin> plate"
)
DRIVER = any_of(
    "user driver nutzer fahrer utilisateur usuario utente gebruiker bruker anvandare badge rfid id_tag <card"
)
DISTANCE = any_of("distan[cz] strecke entfernung afstand avstand <trip> driven gefahren kilomet")
MONEY = any_of(
    "pri[cjsx] preis pre[cz]+i?o cost kost <cout> <fees?> tarif hinta <cena> "
    "<euros?> <eur> <usd> <gbp> [€$£] amount_due"
)
CAP = any_of("<cap> limit grenz <max allowed available capacity plafond <grans <grens erlaubt zulassig verfugbar")
LOAD = any_of("load <last> lastgang demand consum verbrauch bezug <charge> <carga belasting forbruk")
_UNITS = ("kwh", "mwh", "wh", "kw", "mw", "w", "km", "miles")
_SPELT = {unit.lower(): unit for unit in ("kWh", "MWh", "GWh", "Wh", "kW", "MW", "GW", "W", "VA", "kVA", "MVA")}
_AMPS = re.compile(r"\b(amps?|amperes?|amperage|stromstarke)\b|(limit|max|cap|current|strom|grenze|\bin) a$")
_BRACKETED_AMPS = re.compile(r"(?i)[(\[/] ?[km]?a ?([)\]/]|$)")
_KNOWN = (TIME, _DURATION, ENERGY, POWER, VEHICLE, DRIVER, DISTANCE, CAP, LOAD, re.compile(r"^(h\d\d|id)$"))


def unaccented(label: str) -> str:
    spelt = unicodedata.normalize("NFKD", " ".join(words(unicodedata.normalize("NFC", label))).translate(_LETTERS))
    return "".join(letter for letter in spelt if not unicodedata.combining(letter))


@functools.lru_cache(maxsize=4096)
def plain(heading: str) -> str:
    """A heading in lower-case words, with no accents, and one spelling of each unit."""
    heading = re.sub(r"kW(?![hH])|(?i:kw\b)", " kw ", heading[:300])
    heading = re.sub(r"\bw/(o\b| )", "", heading)  # "with" and "without" are no watts
    spelt = unaccented(heading)
    spelt = re.sub(r"\b(?:(k)ilo|(m)ega)? ?watts?\b( (h)ours?)?", r" \1\2w\4", spelt)
    spelt = re.sub(r"\b([km]?) ?w(?: ?(h))?\b", r" \1w\2", spelt)
    spelt = re.sub(r"\bkilomet(?:er|re)s?\b", "km", re.sub(r"\b(?:mi|mile|meilen)\b", "miles", spelt))
    return " ".join(spelt.split())


def side(heading: str, of_a_trip: bool = False) -> str:
    """Whether a heading names a "start", an "end" or neither. A stay starts on arrival, and a trip on departure."""
    name = plain(heading)
    moves = (_DEPARTURE, _ARRIVAL) if of_a_trip else (_ARRIVAL, _DEPARTURE)
    # "Time in UTC" starts nothing.
    name = re.sub(r"\bin (?=\w)", "", name) if not _ARRIVAL.search(name) else name
    for first, last in ((_START, _END), moves, (_FROM, _UNTIL)):
        starts = bool(first.search(name))
        ends = bool(last.search(name))
        if starts != ends:
            return "start" if starts else "end"
    return "start" if _CREATED.search(name) else ""


def nearness(heading: str) -> int:
    """How surely a time bounds the stay.

    3 is plugging in or out, 2 any start or end, 1 a start or end of charging, and 0 the creation of a record.
    """
    name = plain(heading)
    if _ARRIVAL.search(name) or _DEPARTURE.search(name):
        return 3
    if _CREATED.search(name):
        return 0
    return 1 if _CHARGING.search(name) and not _STAY.search(name) else 2


def is_only_a_time(heading: str) -> bool:
    return _ONLY_A_TIME.fullmatch(plain(_without_zone(heading))) is not None


def names_a_clock(heading: str) -> bool:
    """Whether a heading names a time of day.

    "Heure de début" and "Bis" do; "Start date", "Start fee" and "Time to full" do not.
    """
    name = plain(_without_zone(heading))
    if is_duration(heading) or any(other.search(name) for other in (MONEY, METER, SOC_OR_ODOMETER, ENERGY, POWER)):
        return False
    rest = [word for word in name.split() if not (_BESIDE_A_CLOCK.fullmatch(word) or STATED.search(word))]
    return bool(_CLOCK.search(name) or side(heading)) and all(side(w) and not _DATE_OR_FEE.search(w) for w in rest)


def _without_zone(heading: str) -> str:
    return re.sub(r"[A-Z][a-z]+/[A-Z][\w/]+", "", heading)


def is_duration(heading: str) -> bool:
    return _DURATION.search(plain(heading)) is not None


def is_of_the_stay(heading: str) -> bool:
    return _STAY.search(plain(heading)) is not None


def units_in(heading: str) -> list[str]:
    return [word for word in dict.fromkeys(plain(heading).split()) if word in _UNITS]


def all_units_in(heading: str) -> list[str]:
    """Like `units_in`, plus units that no table may be in, such as amps, so that a message can name them."""
    name = plain(heading)
    found = units_in(re.sub(r"(?i)(?<=w)h ?/ ?h\b", "", heading))
    found += re.findall(r"\b(?:[km]? ?va|[km] ?var|gwh?)\b", name)
    found += ["amps"] if _AMPS.search(name) or _BRACKETED_AMPS.search(heading) else []
    found += ["percent"] if re.search(r"%|percent|prozent", heading.lower()) else []
    return [unit.replace(" ", "") for unit in found]


def unit_spelt(unit: str) -> str:
    return _SPELT.get(unit, unit)


def is_ratio(heading: str) -> bool:
    return (
        len(units_in(heading)) > 1
        or re.search(r"/ ?(\d+ ?)?[km]|\b(per|pro|je|par)\b|%", f"{heading.lower()} {plain(heading)}") is not None
    )


def is_known(heading: str) -> bool:
    name = plain(heading)
    return bool(side(heading) or units_in(heading)) or any(pattern.search(name) for pattern in _KNOWN)
