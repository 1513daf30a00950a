"""The usual names of columns. Each list has its best name first."""

import re
import unicodedata
from functools import lru_cache

USERS = str.split(
    "user customer reviewer buyer client member visitor account person author actor student "
    "developer listener player u"
)
ITEMS = str.split(
    "item movie product film book isbn asin sku stock song track artist business place location "
    "venue paper article page repo repository project course game anime recipe video app group "
    "tag i v"
)
# These group items too, but stand for the upper side only in a table that names no user.
BASKETS = str.split("session order invoice transaction basket receipt playlist")
# An upper side's name counts only beside a lower side's name of the same pair.
SIDE_PAIRS = [
    (["upper"], ["lower"]),
    (USERS, ITEMS),
    (
        str.split("source src from fromnode left row"),
        str.split("target dst dest destination to tonode right col"),
    ),
]
SIDE_NAMES = {"upper": ["upper", *USERS], "lower": ["lower", *ITEMS]}
RATINGS = str.split("weight rating score stars overall value strength weights ratings w")
QUANTITIES = str.split(
    "quantity qty amount count counts cnt plays playcount clicks visits views purchases listens "
    "units frequency freq"
)
TIMES = str.split("time timestamp datetime date ts unixtime epoch createdat updatedat t")
_USUAL = {name for pair in SIDE_PAIRS for names in pair for name in names}
_USUAL |= {*BASKETS, *RATINGS, *QUANTITIES, *TIMES, "op"}

# These match a name's key.
INDEX = re.compile(r"|unnamed\d*|index|indexlevel\d+|level\d+|rownames?|rownumber|id")
LIST = re.compile(rf"({'|'.join(ITEMS[:-2])})(id)?(s|list|seq)|neighbou?rs|adjacency|basket")
LABEL = re.compile(rf"(|first|full|short|display|{'|'.join(USERS + ITEMS)})(name|title|label)")
_LONGER_FORM = re.compile(r"(?<=..)(key|uuid|idx|code|no|nr|number|name|title)$")
# These search a name's words.
ID_ENDING = re.compile(r"(?<!pa)(?<!\bb)id$|code$| (no|nr|key|idx|index|number|token)$")
DATE_PART = re.compile(r"\b(year|month|week|weekday|day|hour)$")
CATEGORY = re.compile(
    r"\b(category|type|class|status|behaviou?r|action|event|genre|gender|sex|age|store|shop|zip|"
    r"region|country|session|order|invoice|phone|fold|split)$"
)
# RecBole and Neo4j write a type after a column's name.
TYPE_SUFFIX = re.compile(r"(?i):(token|float|double|int|long|string|date|datetime)(_seq)?\s*$")


@lru_cache(maxsize=1024)
def key(name: str) -> str:
    """Return the form in which names are compared: `User ID` and `user_id:token` are `user`."""
    name = unicodedata.normalize("NFKC", TYPE_SUFFIX.sub("", name))
    letters = re.sub(r"[\W_]", "", name.casefold())
    return letters if letters in ("id", "tid", "wid") else letters.removesuffix("id")


@lru_cache(maxsize=1024)
def words(name: str) -> str:
    """Return a name as words: `InvoiceNo` is `invoice no`. `:token` stays, as it marks an ID."""
    if not name.endswith(":token"):
        name = TYPE_SUFFIX.sub("", name)
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower().strip()


def stem(name: str) -> str:
    """Return a name's key without the ending of a longer form: `product_code` is `product`."""
    return _LONGER_FORM.sub("", key(name))


def is_usual(name: str) -> bool:
    return key(name) in _USUAL or stem(name) in _USUAL


def is_known(name: str) -> bool:
    """Return whether a name is a usual one, for a role, a list or a label."""
    return is_usual(name) or bool(re.fullmatch(f"id|{LIST.pattern}|{LABEL.pattern}", key(name)))


def named(names: list[str], usual: list[str]) -> list[int]:
    """Return the positions of the names that are among the usual ones, best first."""
    ranks = [
        (is_longer, usual.index(form), position)
        for position, name in enumerate(names)
        for is_longer, form in enumerate(dict.fromkeys((key(name), stem(name))))
        if form in usual
    ]
    return [position for *_, position in sorted(ranks)]


def is_quantity(name: str) -> bool:
    """Return whether a weight's name counts things, as `qty` and `play_count` do."""
    return key(name) in QUANTITIES or not set(words(name).split()).isdisjoint(QUANTITIES)
