"""Check a guess against the data. A doubt is a refusal that says which option settles it.

A guess is doubted only where the table allows another reading, so that a small or lopsided graph
in plain columns is taken as it is.
"""

import re
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.cells import listed, quote_value
from bicore_db.io.json_lines import NESTED
from bicore_db.io.lookalikes import AS_EDGES, AS_LISTS, AS_MATRIX, compared, has_lists, is_wide
from bicore_db.io.roles import (
    ID_ENDING,
    ID_NAMES,
    LONG_ITEMS,
    LONG_USERS,
    NO_QUANTITY,
    NO_WEIGHT,
    USERS,
    Guess,
)
from bicore_db.io.table import Options, Table, log
from bicore_db.io.times import is_date, is_epoch
from bicore_db.io.weights import is_number
from bicore_db.util.rows import SIDES, IdColumn, Rows, is_text

CODE = re.compile(r"[A-Za-z]{1,4}\d{4,}")
UNCLOSED = re.compile(r"[(\[{][^)\]}]{0,99}$")
PROSE = re.compile(r"(note|comment|remark|text|description)s?")
NO_LOWER = re.compile(r"(session|order|review|transaction|action|type|status|comment|note)( id)?")


def doubt(table: Table, what: str, remedy: str) -> InputError:
    rows = list(zip(*(cells[:3] for cells in table.sample[:12]), strict=True))
    texts = [" | ".join("" if cell is None else str(cell) for cell in row) for row in rows]
    start = " / ".join(quote_value(text, 100) for text in texts)
    return InputError(f"{table.label}: {what}; {remedy}. Its first rows are {start}")


def check_sample(guess: Guess, changes: bool) -> None:
    """What the first rows tell."""
    options = guess.options
    if options.layout is None and options.lower is None and "op" not in guess.roles:
        if has_lists(guess):
            other = NESTED if guess.table.keyed else AS_EDGES
            raise doubt(guess.table, "it seems to hold lists of IDs", f"{AS_LISTS}, and {other}")
        if not options.weight and is_wide(guess):
            what = "its columns are all of one kind, as a matrix has them"
            raise doubt(guess.table, what, f"{AS_MATRIX}, {AS_LISTS}, and {AS_EDGES}")
    for side in guess.by_order:
        if odd := _odd_side(guess, side, changes):
            raise _side_doubt(guess, side, odd)
    for at in range(guess.own, len(guess.keys)) if guess.by_order and guess.named else ():
        plain = not any(names.search(guess.words[at]) for names in (NO_QUANTITY, NO_WEIGHT))
        if plain and at not in guess.roles.values():
            log.warning(
                "%s: the folders' key %s is left out; if it is a side, name the sides with "
                "upper= and lower=",
                *(guess.table.label, quote_value(guess.table.name(at))),
            )


def check_weight(guess: Guess) -> None:
    """Only a weight that has no usual name is in doubt."""
    if not guess.quantities or ("op" in guess.roles and not guess.named):
        return
    table, (at, *others) = guess.table, guess.quantities
    if not guess.named:  # the usual place, or one of zeros alone, leaves no choice
        usual = at == 2 and not _describes_a_side(guess, at)
        others = [] if usual else [i for i in others if any(map(compared, guess.filled[i]))]
    if others:
        what = f"any of {listed(list(map(table.name, guess.quantities)))} could be the weight"
    elif kind := _odd_weight(guess, at):
        what = f"{quote_value(table.name(at))} may be the weight or hold {kind}"
    else:
        return
    raise doubt(
        table, what, f"weight={at} takes {quote_value(table.name(at))}, and weight=False none"
    )


def check_sides(guess: Guess, rows: Rows) -> None:
    """What only all rows tell: the first may well share a vertex, or repeat none."""
    count, columns = len(rows.weight), dict(zip(SIDES, rows[:2], strict=True))
    rivals = _rivals(guess)
    left = [at for at in rivals if at in guess.left]
    if not rivals or count < (3 if left else 6):
        return
    for side in reversed(guess.by_order):
        vertices = len(columns[side].ids)
        if vertices == 1:
            raise _side_doubt(guess, side, "has one vertex")
        if (count >= 2 * vertices or (left and count > 3)) and _renames(rows.upper, rows.lower):
            raise _side_doubt(guess, side, "only renames the other side")
        repeating = any(len(set(map(str, guess.filled[at]))) < len(guess.filled[at]) for at in left)
        if vertices == count > 7 and repeating and guess.keys[guess.roles[side]] not in ID_NAMES:
            raise _side_doubt(guess, side, "differs in every row, as a row's own key does")


def check_counts(table: Table, count: int, sides: list[np.ndarray]) -> None:
    """A line that was skipped as counts must count the rows, or the vertices of both sides."""
    line, *numbers = table.counts
    sizes = [number for number in numbers if number != count]
    distinct = list(map(len, sides))
    if len(sizes) < len(numbers):
        fits = all(size >= min(distinct) for size in sizes)
    else:
        most = [0 if is_text(ids) else int(ids.max()) for ids in sides]
        bounded = all(0 < a <= b for a, b in zip(most, sizes, strict=False)) and len(sizes) > 1
        fits = bounded or sorted(sizes[:2]) == sorted(distinct) or sizes == [sum(distinct)]
    if not fits:
        raise InputError(
            f"{table.label}, line {line}: {quote_value(' '.join(map(str, numbers)))} is not as wide as a "
            f"row, and cannot be this table's counts; mend it, or leave it out with skip={line}"
        )


def guessed_from(guess: Guess) -> str:
    """As in `Rows`."""
    table = guess.table
    if not guess.by_order:
        return ""
    if table.keyed and not any(guess.keys[guess.roles[side]] in ID_NAMES for side in SIDES):
        return "keys"
    loose = (
        table.keyed or (table.form and table.form.sep == " ") or (guess.left and not guess.named)
    )
    ids = (str(cell).strip() for side in SIDES for cell in table.sample[guess.roles[side]][:1])
    wordy = not all(re.fullmatch(r"[a-zA-Z_-]{0,8}\d{1,19}", one) for one in ids)
    return "words" if loose and wordy and not guess.roles.keys() & {"op", "weight"} else "order"


def warn_of_graph(rows: Rows, options: Options) -> None:
    """Of what may be right, and is taken as it is."""
    fewer, more = sorted((rows.upper.ids, rows.lower.ids), key=len)
    if is_text(fewer) and is_text(more) and len(fewer) > 2:
        some = more[:: len(more) // 1000 + 1].tolist()
        if 2 * len(shared := set(some).intersection(fewer)) > len(some):
            log.warning(
                "most IDs, such as %s, are on both sides, and each is a vertex on each; if rows "
                "name their ends in either order, put each side in a column of its own",
                quote_value(min(shared)),
            )
    if options.min_weight is None and (zeros := len(rows.weight) - np.count_nonzero(rows.weight)):
        log.warning(
            "rows of weight 0 are edges, and count towards degrees: %s of them; min_weight= "
            "leaves out the rows below it",
            f"{zeros:,}",
        )


def _is_fraction(cell: Any) -> bool:
    number = compared(cell)
    grouped = isinstance(cell, str) and re.fullmatch(r"\s*\d+,\d{3}\s*", cell)
    return isinstance(number, float) and number % 1 > 0 and not grouped


def _rivals(guess: Guess) -> list[int]:
    """The other columns that could hold a side's IDs, those first whose names say so."""
    found = [
        at
        for at in sorted(guess.left + guess.quantities[:1])[:20]
        if len(set(map(str, guess.filled[at]))) > 1
        and not PROSE.fullmatch(guess.keys[at])
        and not guess.share(at, lambda cell: _is_fraction(cell) or is_date(cell))
    ]
    return sorted(found, key=lambda at: not ID_ENDING.search(guess.words[at]))


def _describes_a_side(guess: Guess, at: int) -> bool:
    """Whether a column that varies is the same in all rows of a vertex, as its category is."""
    cells = list(map(str, guess.table.sample[at]))
    sides = (list(map(str, guess.table.sample[guess.roles[side]])) for side in SIDES)
    return len(set(cells)) > 2 and any(
        len(set(zip(ids, cells, strict=True))) == len(set(ids)) < len(ids) - 9 for ids in sides
    )


def _side_doubt(guess: Guess, side: str, what: str) -> InputError:
    def naming(upper: int, lower: int) -> str:
        options = replace(guess.options, upper=upper, lower=lower)
        try:
            check_weight(Guess(guess.table, options, False))
        except InputError:
            return f"upper={upper} and lower={lower} with weight=False"
        return f"upper={upper} and lower={lower}"

    ours = [guess.roles[side] for side in SIDES]
    remedy = f"{naming(*ours)} keeps this guess"
    if rivals := _rivals(guess):
        remedy = (
            f"name the sides, as in {naming(*sorted([ours[side == 'upper'], rivals[0]]))}; {remedy}"
        )
    if len(ours) < guess.own and all(guess.share(i, is_number) for i in range(1, guess.own)):
        remedy += f"; {AS_MATRIX}"
    name = quote_value(guess.table.name(guess.roles[side]))
    return doubt(guess.table, f"{name}, the guess for {side}, {what}", remedy)


def _odd_side(guess: Guess, side: str, changes: bool) -> str | None:
    at, keys, words = guess.roles[side], guess.keys, guess.words
    folders = [i for i in range(guess.own, len(keys)) if i not in guess.roles.values()]
    rivals = _rivals(guess)
    if keys[at] in LONG_USERS and side == "lower" and "upper" in guess.by_order and rivals:
        return "has the name of an upper side, and the other side has several candidates"
    if keys[at] in ID_NAMES:
        return None
    if guess.share(at, _is_fraction) >= 0.25:
        return "has fractions"
    if guess.share(at, lambda cell: bool(UNCLOSED.search(str(cell)))) == 1:
        return "leaves brackets open, as tuples or SQL do that are cut at their commas"
    named = [i for i in folders if keys[i] in LONG_USERS + LONG_ITEMS]
    if not ID_ENDING.search(words[at]) or (side == "lower" and NO_LOWER.fullmatch(words[at])):
        named += [i for i in rivals if ID_ENDING.search(words[i]) or keys[i] in USERS]
    if named:
        return f"is less like IDs by its name than {quote_value(guess.table.name(named[0]))}"
    if not guess.left:
        return None
    texts = [str(value).strip() for value in guess.filled[at]]
    if 2 * len(texts) < len(guess.table.sample[at]):
        return "is empty in most rows"
    ranks = side == "lower" and at + 1 in rivals and all(len(t) < 3 and t.isdigit() for t in texts)
    if ranks and guess.share(at + 1, lambda cell: bool(CODE.fullmatch(str(cell)))) == 1:
        return f"has only small numbers, and {quote_value(guess.table.name(at + 1))} looks like IDs"
    counts = [[str(start + n) for n in range(len(texts))] for start in (0, 1)]
    if len(texts) > 2 and at == 0 and texts in counts:
        return "may hold row numbers or IDs"
    if "time" not in guess.roles and guess.share(at, is_epoch) == 1:
        return "may hold times or IDs"
    bare = changes and at == 0 and "op" not in guess.roles and not guess.named
    if bare and texts and not guess.share(at, is_number):
        return f"may hold unknown ops, such as {quote_value(texts[0])} in {guess.table.place(0)}, or IDs"
    return "is one of many that have no names" if not guess.named and guess.own > 8 else None


def _odd_weight(guess: Guess, at: int) -> str | None:
    cells = guess.filled[at]
    values = [value for value in map(compared, cells) if isinstance(value, float)]
    if 2 * len(cells) < len(guess.table.sample[at]):
        return "something that most rows lack"
    if len(values) < 3:
        return None
    if at + 1 in guess.left and all(
        guess.share(i, lambda cell: bool(re.fullmatch(r"-?1?\d?\d\.\d{3,}", str(cell)))) > 0.5
        and any(isinstance(n, float) and abs(n) > 1 for n in map(compared, guess.filled[i]))
        for i in (at, at + 1)
    ):
        return "coordinates"
    low, high, distinct = min(values), max(values), len(set(values))
    if not low and not high and not guess.named and at != 2:
        return "a flag, since it starts with zeros alone"
    if guess.left and not guess.named and distinct > 7 and values == sorted(values):
        return "times, since it only rises"
    if any(value % 1 for value in values) or not any(value % 50 for value in values):
        return None
    padded = guess.share(at, lambda cell: bool(re.fullmatch(r"0\d\d+", str(cell))))
    repeats = 2 * distinct <= len(values)
    narrow = low >= 1000 and high - low < (low / 10 if repeats else 10 * len(values))
    middle = median(values)  # amounts have a long tail, which IDs and times lack
    large = not guess.named and (middle >= 1e4 if repeats else 1e5 <= middle > high / 4)
    return "IDs, codes or times" if padded or narrow or large else None


def _renames(upper: IdColumn, lower: IdColumn) -> bool:
    """Whether each vertex has its own partner, but for a few."""
    if not 0.95 < len(upper.ids) / len(lower.ids) < 1.05 or len(upper.ids) < 2:
        return False
    partner = np.empty(len(upper.ids), lower.codes.dtype)
    partner[upper.codes] = lower.codes
    some = slice(None, None, len(upper.codes) // 2**20 + 1)
    return bool(np.mean(partner[upper.codes[some]] == lower.codes[some]) > 0.95)
