"""What the title of a column says about it."""

import re

import numpy as np

from jaxeco.counts.cells import DATE, NUMBER, TEXT, read_cell
from jaxeco.counts.sheet import Column, split_unit

# The parts of a time, and the titles that give one away by themselves.
_PARTS = {
    "year": "years?|yrs?|jahr|año|ano|anno|année|annee|jaar|år|rok|год",
    "month": "months?|monat|mes|mois",
    "week": "weeks?|woche",
    "day": "days?|tage?|día|dia|jours?",
    "doy": "doy|yday|day of year|julian day",
    "date": "dates?|datum|fecha|дата|datetime|date time|timestamp",
    "hour": "hours?|hrs?",
    "minute": "minutes?",
    "second": "seconds?",
    "clock": "times?|zeit|tiempo|temps",
}
# Titles that may mean something else, so that the cells must bear them out.
_SHORT_PARTS = {
    "year": "yy|yyyy|y",
    "quarter": "quarter|qtr|quartal|trimestre?|q",
    "month": "(calendar|year) month|month of year|mo|mon|mth|mnth|mois|maand|mese|mês|mm|m",
    "week": "wks?|woy|kw|(iso|epi|mmwr|calendar|year) ?week|week of year|semana|semaine|ww|w",
    "day": "dy|dom|day of month|dag|giorno|weekday|dow|dd|d",
    "doy": "j ?day|julian|julian date|year ?day|ordinal( day| date)?|day of the year|jd",
    "hour": "stunde|hora|heure|hh|h",
    "minute": "mins?|mi|mn",
    "second": "secs?|ss",
    "clock": "clock|time of day|tod|uhrzeit|hh ?mm|local time|(start|sample|sampling) time",
    "session": "season|session|survey|visit|round|period|occasion|census|trip|cruise|saison|am ?pm",
}
_TIME_WORDS = "|".join([*_PARTS.values(), "generations?|timestep"])
_TIME = re.compile(
    rf"t|(?:{_TIME_WORDS})(?: (?:number|no|nr|step|point|[dhs]|min|(?:in )?(?:{_TIME_WORDS})))?"
)
_PACKED = "(year|yr|yyyy|yy)(month|mon|mm|week|wk|ww)(dd)?|ymd|ddmm(yy)*|mmdd(yy)*"
_TIME_HINT = re.compile(rf"(?:.* )?(?:{_TIME_WORDS})(?: .*)?|step|census|gen|season|period|wk|{_PACKED}")
_TIME_UNIT = re.compile(f"{_TIME_WORDS}|[dh]|min")
_OWN_TIME = re.compile(rf"(?:(.+) )?({_TIME_WORDS}|t) ?(\d+)?(?: (.+))?")
_NOT_TIME = re.compile(r"\b(per|degree|length|handling|doubling|rain|rainy|snow|frost|trap|effort|search)\b")
_TIME_TITLE = re.compile(rf"(?:[xy]|t|d|{_TIME_WORDS})[ ._]?(\d+(?:\.\d+)?)", re.IGNORECASE)
_AROUND_PART = re.compile(r"^(sample|sampling|survey|census|obs|collection|event) | (number|num|no|nr)$")
_PART_TITLES = [
    (part, re.compile(words)) for table in (_PARTS, _SHORT_PARTS) for part, words in table.items()
]
_NUMBER = r"(\d+(?:\.\d+)?)"
_STEP = "days?|d|weeks?|wk|w|hours?|hrs?|h|months?|years?|yr|gen|tp|t|time(?:point)?"
# The time in a sample's title: marked as in mouse1_D7 or 24h_B, or else its only number, as in SAMPLE_4.
_MARKED = re.compile(rf"(?<![a-z])(?:{_STEP})[ ._-]?{_NUMBER}|{_NUMBER}(?:{_STEP})(?![a-z])", re.IGNORECASE)
_ONLY = re.compile(rf"(?:samples?|s|visit|census|survey|passage|transfer)[ ._-]?{_NUMBER}$", re.IGNORECASE)
TIMES_IN_SAMPLES = (_MARKED, _ONLY)
WELL = re.compile(r"[A-P]\d\d?")

_UNITS = (
    "series|treatment|trt|replicate|rep|repl|site|plot|experiment|exp|set|station|transect|quadrat|block|tank|jar"
    "|flask|bottle|chemostat|microcosm|mesocosm|culture|trial|location|locality|region|lake|pond|island"
)
_SERIES = re.compile(rf"(?:{_UNITS})s?(?: ?(?:id|no|nr|number|name|code))?")
_SERIES_IF_TEXT = re.compile(
    r"(?:population|pop|group|colony|area|strain|patch|country|run)(?: (?:id|name|code))?"
)
_FLAGS = {"y", "n", "yes", "no", "true", "false", "t", "f", ""}
_BINOMIAL = re.compile(r"[A-Z][a-z]*\.?[ _][a-z]+\.?([ _].*)?")
_TROPHIC = {"prey", "predator", "pred", "host", "parasitoid", "parasite", "resource", "consumer"}


class _Words:
    """A test of a column's name: the whole of it, or `anywhere` some of its words."""

    def __init__(self, pattern: str, anywhere: bool = False) -> None:
        self._pattern = re.compile(rf"(?:.* )?(?:{pattern})(?: .*)?" if anywhere else pattern)

    def __call__(self, column: Column) -> bool:
        return bool(self._pattern.fullmatch(column.words))


is_species = _Words(
    r"(species|spp?|taxon|taxa|organism|variable|stage|life stage|art|especie|espèce|z?otu|asv)"
    r"( (name|code|id))?|(scientific|common|latin|valid|accepted|clade) name|feature id"
)
_hints_at_species = _Words("names?|species|taxon|taxa|taxonomy|genus|binomial|latin|sciname", anywhere=True)
_is_of_taxa = _Words("name|taxonomy|genus|family|id|sample ?id|otuid")
is_count = _Words(
    r"(total )?(counts?|density|abundance|value|number|n|individuals|biomass|population|pop|anzahl)"
)
is_vague_count = _Words("number|n|population|pop|anzahl")  # may be a sample size or an id as well
hints_at_count = _Words(
    r"counts?|counted|dens|density|abund|abundance|biomass|individuals|inds?|indiv|cells|catch|caught|cpue"
    r"|animals|cover|biovolume|(population|pop) size|per (ml|l|m2|ha|km2)",
    anywhere=True,
)
is_average = _Words("mean|avg|average|median|mittelwert|estimate", anywhere=True)
is_spread = _Words(
    r"sd|se|sem|std|stde?v|stderr|var|variance|cv|ci ?\d*|lower|upper|[lu]c[li]|err|error|deviation",
    anywhere=True,
)
is_sample_size = _Words(
    r"sample size|((n|no|num|nr|number)( of)? ?)?(samples|reps|replicates|plots|traps|quadrats|sites|visits)"
    r"|(n|no|num|nr) ?(obs|rep|sample)"
)
is_id = _Words(
    r"(.* )?(id|tag|ring|band|code|serial|record|specimen|subject|eartag|transponder)( .*)?|obs"
    r"|(individual|animal|sample|trap|nest|box|fish|bird|pit|row|pot|cage|vial|tube|well)"
    r"( (no|nr|num|number))?"
)
is_covariate = _Words(
    r"temp|temperature|rain|rainfall|ph|depth|salinity|lat|latitude|lon|long|longitude|easting|northing|effort"
    r"|elevation|altitude|wind",
    anywhere=True,
)
is_factor = _Words(
    rf"{_UNITS}|temp|temperature|dose|level|conc|concentration|depth|group|id|sample|subsample|pot|cage"
    r"|vial|tube|well|dish|unit|batch|run|line|clone|strain|patch|trap|pool|cohort|factor",
    anywhere=True,
)
is_repeat = _Words(r"(sub ?sample|aliquot|technical rep(licate)?|recount|reading)( (id|no|nr|number))?")
is_filler = _Words("of|the|and|from|in|for|at|by|with|on|per")
is_remark = _Words(r"(?:.* )?(?:notes?|comments?|remarks?|bemerkung(?:en)?)")
is_circumstance = _Words(
    r"observers?|obs|counter|(counted|entered|checked) by|recorder|initials|weather|flag|quality|qc|source"
    r"|units?",
    anywhere=True,
)
_is_of_body = _Words(
    r"weight|wt|wgt|mass|bodymass|length|len|width|height|size|diameter|diam|dbh|svl|tarsus|wing|forearm"
    r"|bill|beak|hindfoot|hfl|tail|girth|age|gewicht|länge|größe|poids|longueur|taille|peso|longitud|talla"
    r"|[mc]m$",
    anywhere=True,
)
_is_of_many = _Words(
    "total|dry|wet|fresh|catch|landed|standing|per|pop|population|colony|stock", anywhere=True
)
_is_trait = _Words(
    "sex|gender|age|stage|class|recap|recapture|status|repro|reproductive|maturity|geschlecht|sexe|sexo",
    anywhere=True,
)


def is_called_a_count(column: Column) -> bool:
    return is_count(column) or hints_at_count(column) or is_average(column)


def is_body_measure(column: Column) -> bool:
    return (_is_of_body(column) or column.unit in ("mm", "cm")) and not _is_of_many(column)


def describes_an_animal(column: Column) -> bool:
    return is_body_measure(column) or _is_trait(column) or (is_id(column) and not is_series(column))


def may_name_species(column: Column) -> bool:
    """By its title, or by cells such as Parus major."""
    if column.kind != TEXT or is_series(column, True) or is_circumstance(column) or is_remark(column):
        return False
    return _hints_at_species(column) or all(map(_BINOMIAL.fullmatch, filter(None, column.texts)))


def is_flag(column: Column) -> bool:
    return column.kind == TEXT and {text.casefold() for text in column.texts} <= _FLAGS


def holds_trophic_levels(column: Column) -> bool:
    labels = {text.casefold() for text in column.texts} if column.kind == TEXT else set()
    return len(labels) > 1 and labels <= _TROPHIC


def is_series(column: Column, one_row_each: bool = False) -> bool:
    if column.words == "series":
        return True
    if column.kind == TEXT:
        if not (_SERIES.fullmatch(column.words) or _SERIES_IF_TEXT.fullmatch(column.words)) or is_flag(
            column
        ):
            return False
    elif column.kind != NUMBER or not _SERIES.fullmatch(column.words) or column.words.endswith("s"):
        return False  # "plots" is how many were searched.
    return one_row_each or len(column.distinct) < len(column.codes)


def is_time(column: Column) -> bool:
    return bool(_TIME.fullmatch(column.words))


def is_time_word(title: str) -> bool:
    return bool(_TIME.fullmatch(split_unit(title)[0].casefold()))


def is_corner(title: str) -> bool:
    """Whether it could stand over the labels of rows, as "site" or "OTU ID" does."""
    column = Column.of(title, "", np.array(["text"], object), ())
    return is_series(column, True) or is_species(column) or is_time(column) or _is_of_taxa(column)


def is_sample(column: Column) -> bool:
    return any(pattern.search(column.name) for pattern in TIMES_IN_SAMPLES)


def hints_at_time(column: Column) -> bool:
    return bool(_TIME_HINT.fullmatch(column.words)) and not _NOT_TIME.search(column.words)


def has_time_unit(column: Column) -> bool:
    return bool(_TIME_UNIT.fullmatch(column.unit.lower()))


def time_part(column: Column) -> str:
    """Which part of a date or a time of day the title names, or ""."""
    titles = dict.fromkeys([column.words, _AROUND_PART.sub("", column.words)])
    if "date" in column.words.split() and not column.words.startswith(("julian", "ordinal")):
        return "date"
    return next((part for title in titles for part, words in _PART_TITLES if words.fullmatch(title)), "")


def time_and_owner(column: Column) -> tuple[str, str] | None:
    """Of a title such as prey_time or day.2: the word for time, and the rest."""
    found = None if _NOT_TIME.search(column.words) else _OWN_TIME.fullmatch(column.words)
    owner = " ".join(filter(None, (found[1], found[3], found[4]))) if found else ""
    is_one_time = any(re.fullmatch(_TIME_WORDS, word) for word in owner.split())  # as "day of year" is
    return (found[2], owner) if found and not is_one_time else None


def time_in_title(column: Column) -> str | None:
    """The time that a title such as 1990, X1990 or Day 7 states."""
    if found := _TIME_TITLE.fullmatch(column.name):
        return found[1]
    return column.name if read_cell(column.name)[0] in (NUMBER, DATE) else None
