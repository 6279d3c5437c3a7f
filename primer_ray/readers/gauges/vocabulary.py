"""What columns are called, in the languages that gauge tables come in."""

import re
import unicodedata


def tidy(text: str) -> str:
    """Text as a person sees it: accents composed, one kind of space, no padding."""
    return " ".join(unicodedata.normalize("NFC", text).strip("\0\ufeff").split())


def words(name: str) -> str:
    """A name in lower case, without accents or punctuation: `Precipitação (mm)` is `precipitacao mm`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    letters = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", letters).casefold()))


def _any_of(*choices: str) -> re.Pattern[str]:
    return re.compile("|".join(choices))


_SITE = "(?:(?:rain ?)?gau?ge|stations?|stn|sta|site|estacao|estacion|stazione|poste?|sensor|location|wmo)"
_CODE = "(?:id|code|codigo|cod|no|nr|num|number|nummer|identifier|abbr)"
_ZONE = "(?: (?:utc|gmt|ut|z|lst|lt|local|locale)(?: ?[0-9]+)*)?"
_PATTERN = "(?: (?:[ymdajhs]{2,}))*"
_DEGREES = "(?: (?:deg|degs|degree|degrees|decimal|dd|north|east|n|e|x|y|wgs ?84))*"
_EDGE = "(?:start|begin|beginning|from|end|ending|to|until)"
_MOMENT = "(?:date ?time|time ?stamp|date|dates|time|datum|data|fecha|fecha ?hora|data ?hora|zeit|zeitstempel)"

# Patterns that the whole of `words(name)` must match. In a tuple, an earlier one is the surer sign.
STATION = (
    _any_of(
        rf"(?:.* )?{_SITE} ?{_CODE}",
        rf"{_CODE} ?(?:de |da |la )*{_SITE}",
        "climate (?:id|identifier)|站号|站號|区站号|站碼|地点番号|지점",
    ),
    _any_of(_SITE, "站点|測站|станция"),
    _any_of(_CODE),
    _any_of(rf"{_SITE} ?name", "name|nome|nombre|nom|naam|站名|地点|지점명"),
)
DATE = (
    _any_of(_MOMENT + _PATTERN + _ZONE, "yyyymmdd(?:hh(?:mm)?)?|aaaammjj(?:hh(?:mn)?)?|mess datum"),
    _any_of("日期|时间|時間|年月日|年月日時|日付|日時|일시|날짜|дата|tanggal|tarih|day|month"),
    _any_of(rf"(?:.* )?(?:{_MOMENT}|{_EDGE})(?: .*)?", "utc|valid"),
)
CLOCK = _any_of(
    rf"(?:time|time of day|hours?|hr|hh|hhmm|hora|hora medicao|heure|ora|uur|stunde|uhrzeit|zeit)"
    rf"(?: {_EDGE})?{_PATTERN}{_ZONE}",
    "时|時|时间|時間|時刻",
)
YEAR = _any_of("year|yr|yyyy|ano|anno|annee|jahr|jaar|年|год")
MONTH = _any_of("month|mon|mo|mes|mese|mois|monat|maand|月|месяц")
DAY = _any_of("day|dy|dia|giorno|jour|tag|dag|日|день")
DAY_OF_YEAR = _any_of("doy|day of year|yday|julian day")
MINUTE = _any_of("minutes?|minuto|min|分")
LAT = _any_of(rf"(?:{_SITE} |geogr |geo )?(?:lat|latitude|latitud|latitudine|breite){_DEGREES}", "纬度|緯度")
LON = _any_of(rf"(?:{_SITE} |geogr |geo )?(?:lon|long|lng|longitude?|longitudine|lae?nge){_DEGREES}", "经度|經度|経度")
# Above the sea. A bare `height` comes last: it may be the gauge's above the ground.
_HEIGHT_WORDS = "(?: (?:in|en|m|metres?|meters?|metros|ft|feet|a?m?sl|masl|msnm|[am] s l|above (?:mean )?sea level))*"
ELEVATION = (
    _any_of(
        rf"(?:{_SITE} ?)?(?:elev|elevation|elevacion|alti?|altitude?|altitudine|quota|cota|masl|msnm){_HEIGHT_WORDS}",
        "(?:海拔|標高|高程|고도).*",
        "(?:daily|monthly) elev",  # the Climate Data Tools' label
    ),
    _any_of(rf"(?:{_SITE} ?)?(?:height|hgt|hoe?he|hoogte|altura|z|высота){_HEIGHT_WORDS}"),
)
_GRID_WORDS = r"(?:coord(?:inate|enada)?s?|utm|etrs|wgs|proj|lambert|m|metres|meters|[0-9][ns]?)"
EASTING = _any_of(rf"(?:{_GRID_WORDS} ?)*(?:x|e|east|eastings?|este|leste|rechtswert|ostwert)(?: ?{_GRID_WORDS})*")
NORTHING = _any_of(rf"(?:{_GRID_WORDS} ?)*(?:y|n|north|northings?|norte|hochwert|nordwert)(?: ?{_GRID_WORDS})*")
ROLE = _any_of("role")
UNITS = _any_of("units?|unidade?|unite|einheit")
ELEMENT = _any_of("element|variable|parameter|param|data ?type")
# Columns that name the element if their cells name a quantity.
MAYBE_ELEMENT = _any_of(
    r"(?!.*(?:station|gau?ge|estaci|estaca))"
    r".*(?:param|variab|element|measure|quantity|propert|magnitud|grandeza|sensor|serie|descri|type).*"
)
VALUE = _any_of("(?:data )?(?:value|values|val|valor|valeur|wert|amount|depth|obs|reading)(?: .*)?", "mm|p")
RAIN = _any_of(
    r"(?:.* )?(?:rain(?:fall)?(?:mm|in|inch|inches)?|precip\w*|prcp|prec|prectot\w*|pcp|ppt|pr|rr|tp|chuva"
    r"|lluvia|pluie|pioggia|regen|neerslag|niederschlag\w*|nedbor|opad|осадки|yagıs|curah hujan)"
    r"(?:\d+(?:h|hrs?|min))?(?: .*)?",
    "rr24",
    "p mm|.*(?:降水|降雨|雨量|강수량).*",
)
# A column that says something about the rain column, or about the row.
ASIDE = _any_of(
    r"(?:.* )?(?:flags?|quality|qc|attributes|duration|period|days|type|form|status|remarks?|notes?"
    r"|comments?|elevation|elev|altitude|height|probability|chance|precipitable)(?: .*)?",
    r"(?:rain|precip\w*) ?(?:hours|prob|cover|coverage)(?: .*)?",
    "q rr|alt|(?:data )?source",
    "total|sum|mean|average|index|unnamed [0-9]+|index level [0-9]+|weekday|week|season",
)
# Words that name another quantity wherever they stand, even in a title.
OTHER_QUANTITY = _any_of(
    r"(?:.* )?(?:temperatur[ae]?s?|tmax|tmin|tavg|tmean|t2m|dew ?point|humidity|humedad|umidade|humidite|\w*feuchte"
    r"|pressure|presion|pressao|pression|luftdruck|radiation|radiacion|radiacao|sunshine|horas de sol|insolac\w+"
    r"|evap|evapo\w+|verdunstung|discharge|streamflow|runoff|caudal(?:es)?|vazao|vazoes|abfluss|durchfluss"
    r"|water ?levels?|groundwater|wasserstand|wind ?speed|velocidad del? viento|snow ?depth|soil moisture"
    r"|debits?|portata|afvoer|przepływ|расход|pegel|pressione|luchtdruk|давление|температура|sun hours"
    r"|m3 ?s|cumecs|cfs|hpa|deg ?[cf]|celsius|fahrenheit)(?: .*)?",
    ".*(?:气温|氣溫|気温|温度|溫度|湿度|濕度|气压|氣壓|流量|水位|蒸发|蒸發).*",
)
# As the name of a column or an element, these do too.
OTHER_WEATHER = _any_of(
    OTHER_QUANTITY.pattern,
    "(?:.* )?(?:temp|wind)(?: .*)?|.+ (?:level|flow|stage)",
    "(?:tx|tn|rh|flow|level|stage|nivel|debit|snow|snowfall|snwd|viento|vento|pet|etp|et0|eto)(?: (?:m|cm|mm))?",
)
TEMPERATURE = _any_of(r"(?:.* )?(?:tmax|tmin|tavg|tmean|tx|tn|tg|temp|temperatur[ae]?)(?: .*)?")
FLAG_WORD = _any_of("flags?|quality|qual|qc|qa|q|status|code|calidad|qualidade|qualite|qualitat|kwaliteit")
BAD_READING = _any_of(
    "bad|poor|suspect|suspicious|doubtful|questionable|invalid|wrong|erroneous|error|faulty|fail(?:ed)?|rejected",
    "missing|accum(?:ulated)?|cumulative|multi-?day|acumulado|dudoso|duvidoso|erroneo|rechazado|douteux|fehlerhaft",
)
DAYS_SUMMED = _any_of(
    r"(?:.* )?days? (?:of )?accum\w*(?: .*)?|(?:.* )?accum\w* (?:period )?(?:in )?days|period (?:.* )?days|dapr",
    r"(?:ob )?day (?:cnt|count)|dias (?:de )?acumul\w*",
)
TOTAL = _any_of("(?:grand |sub ?|annual |monthly )?(?:totals?|totale|sum|summe|mean|average)", "合计|合計")

STARTS = _any_of("(?:.* )?(?:start|begin|beginning|from)(?: .*)?")
ENDS = _any_of("(?:.* )?(?:end|ending|to|until)(?: .*)?")


def find(keys: list[str], *patterns: re.Pattern[str]) -> list[int]:
    """Positions of the keys that match, those of the first pattern first."""
    found = [i for pattern in patterns for i, key in enumerate(keys) if pattern.fullmatch(key)]
    return list(dict.fromkeys(found))


def are_projected(keys: list[str]) -> bool:
    """Whether the keys hold an easting and a northing."""
    return bool(find(keys, EASTING) and find(keys, NORTHING))


def first(keys: list[str], *patterns: re.Pattern[str]) -> int | None:
    """The first position that `find` gives, if any."""
    return next(iter(find(keys, *patterns)), None)
