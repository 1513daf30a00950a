"""Check the guessed columns against the data: first against the sample, then against all rows.

A doubt is a refusal that says which option settles it. A guess is doubted only where the table
allows another reading, so that a small or lopsided graph in plain columns is taken as it is.
"""

import re
from dataclasses import replace
from statistics import median

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.io.layout_checks import AS_BASKETS, AS_MATRIX, comparable
from bicore_db.io.options import Options
from bicore_db.io.roles import (
    ID_ENDING,
    ID_NAMES,
    LONG_ITEM_NAMES,
    LONG_USER_NAMES,
    NOT_A_QUANTITY,
    UNLIKELY_WEIGHT,
    USER_NAMES,
    ColumnGuess,
)
from bicore_db.io.table import CountsLine, log, quote_value, quote_values
from bicore_db.io.times import is_date, is_epoch
from bicore_db.io.weights import is_number
from bicore_db.util.rows import SIDES, IdColumn, Rows, is_text

_OTHER_SIDE = {"upper": "lower", "lower": "upper"}
_PRODUCT_CODE = re.compile(r"[A-Za-z]{1,4}\d{4,}")
_OPEN_BRACKET = re.compile(r"[(\[{][^)\]}]{0,99}$")
_COORDINATE = re.compile(r"-?1?\d?\d\.\d{3,}")
_YEAR = re.compile(r"(1[89]\d|20[0-3])\d(\.0)?")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_ORDER_NAME = re.compile(r"transaction|order|invoice|basket|receipt|bill")
_PROSE_NAME = re.compile(r"(note|comment|remark|text|description)s?")
_UNLIKELY_LOWER = re.compile(
    r"(session|order|review|transaction|action|type|status|comment|note)( id)?"
)

_CALENDAR_NAME = re.compile(r"(.* )?(year|quarter|month|week|weekday|day|hour)")
# These name what is known of a film, a book or a product, whoever rates it.
_ATTRIBUTE_NAME = re.compile(
    r"(genre|category|type|status|shelf|director|author|artist|publisher|platform|language)s?"
)


# The checks of the sample follow. `plan` runs them.


def check_sides(guess: ColumnGuess) -> None:
    """Doubt a side that was taken by its order, if its sample is unlike IDs."""
    for side in guess.sides_by_order:
        if reason := _why_not_a_side(guess, side):
            raise _side_doubt(guess, side, reason)


def warn_of_unused_folder_keys(guess: ColumnGuess) -> None:
    if not (guess.sides_by_order and guess.has_names):
        return
    for position in range(guess.width, len(guess.keys)):
        words = guess.words[position]
        could_be_side = not NOT_A_QUANTITY.search(words) and not UNLIKELY_WEIGHT.search(words)
        if could_be_side and position not in guess.roles.values():
            log.warning(
                "%s: the folders' key %s is left out; if it is a side, name the sides with "
                "upper= and lower=",
                guess.table.label,
                _quoted_name(guess, position),
            )


def warn_of_unread_clock(guess: ColumnGuess) -> None:
    if guess.options.time is not None:
        return
    time = guess.roles.get("time")
    for position in guess.unused:
        is_lost = time is None or guess.keys[time] == "date"
        if is_lost and guess.keys[position] == "time" and guess.lacks_dates(position):
            log.warning(
                "%s: %s is left out, because a time of day is read only as in 08:15:09, and beside "
                "a column of dates; time=False takes no times",
                guess.table.label,
                _quoted_name(guess, position),
            )


def warn_of_swapped_sides(guess: ColumnGuess) -> None:
    """Programs rely on the order of the columns, so items that come before orders stay upper."""
    upper, lower = (guess.roles[side] for side in SIDES)
    is_swapped = guess.keys[upper] in LONG_ITEM_NAMES and _ORDER_NAME.match(guess.keys[lower])
    if is_swapped and len(guess.sides_by_order) == 2:
        log.warning(
            "%s: %s is the upper side, as it comes first; upper=%d and lower=%d swaps the sides",
            guess.table.label,
            _quoted_name(guess, upper),
            lower,
            upper,
        )


def warn_of_grouping_points(guess: ColumnGuess) -> None:
    """Warn if the points in the weights may all group thousands, as they do in much of Europe."""
    table = guess.table
    if "weight" not in guess.roles or not table.untyped or guess.options.decimal:
        return
    texts = list(map(str, guess.values[guess.roles["weight"]]))
    with_points = [text for text in texts if "." in text]
    if not with_points or not all(map(_THOUSANDS.fullmatch, with_points)) or "," in "".join(texts):
        return
    # Whoever writes 2.800 for a fraction would also write 700.000.
    is_uneven = len(with_points) < len(texts) and any(text[-1] == "0" for text in with_points)
    if is_uneven or (table.form and table.form.sep == ";"):
        log.warning(
            "%s: the point in the weight %r was read as a decimal mark; decimal=',' takes it for "
            "thousands, and decimal='.' ends this notice",
            table.label,
            with_points[0],
        )


def check_weight(guess: ColumnGuess) -> None:
    """Doubt a weight that has no usual name, if it has rivals or is unlike a quantity."""
    if not guess.weight_candidates or ("op" in guess.roles and not guess.has_names):
        return
    position, *rivals = guess.weight_candidates
    if not guess.has_names:
        # The third column is the weight's usual place, and a column of zeros is no rival.
        is_usual = position == 2 and not _describes_a_side(guess, position)
        rivals = [] if is_usual else [i for i in rivals if any(map(comparable, guess.values[i]))]
    name = _quoted_name(guess, position)
    if rivals:
        names = [guess.table.name(i) for i in guess.weight_candidates]
        cause = f"any of {quote_values(names)} could be the weight"
    elif content := _what_else_than_weights(guess, position):
        cause = f"{name} may be the weight or hold {content}"
    else:
        return
    raise guess.table.doubt(cause, f"weight={position} takes {name}, and weight=False none")


def _why_not_a_side(guess: ColumnGuess, side: str) -> str | None:
    """Return the reason to doubt a side's column, worded to follow its name."""
    position = guess.roles[side]
    key, words = guess.keys[position], guess.words[position]
    rivals = _side_rivals(guess)
    if key in LONG_USER_NAMES and side == "lower" and "upper" in guess.sides_by_order and rivals:
        return "has the name of an upper side, and the other side has several candidates"
    if key in ID_NAMES:
        return None
    if guess.share(position, _is_fraction) >= 0.25:
        return "has fractions"
    if rivals and position in guess.clocks.columns:
        return "may hold times of day"
    is_calendar = _CALENDAR_NAME.fullmatch(words) and not _is_attribute(guess, side)
    if is_calendar and any("time" in guess.roles or not guess.share(i, is_number) for i in rivals):
        return "is a part of a date"
    if guess.share(position, lambda cell: _OPEN_BRACKET.search(str(cell))) == 1:
        return "leaves brackets open, as tuples or SQL do that are cut at their commas"
    better_named = [
        i
        for i in range(guess.width, len(guess.keys))
        if i not in guess.roles.values() and guess.keys[i] in LONG_USER_NAMES + LONG_ITEM_NAMES
    ]
    if not ID_ENDING.search(words) or (side == "lower" and _UNLIKELY_LOWER.fullmatch(words)):
        better_named += [
            i for i in rivals if ID_ENDING.search(guess.words[i]) or guess.keys[i] in USER_NAMES
        ]
    if better_named:
        return f"is less like IDs by its name than {_quoted_name(guess, better_named[0])}"
    # The remaining signs are weak, so they count only if another column is there to take.
    return _weak_sign_against_side(guess, side, rivals) if guess.unused else None


def _weak_sign_against_side(guess: ColumnGuess, side: str, rivals: list[int]) -> str | None:
    position = guess.roles[side]
    texts = [str(value).strip() for value in guess.values[position]]
    if 2 * len(texts) < len(guess.table.sample[position]):
        return "is empty in most rows"
    if (
        side == "lower"
        and position + 1 in rivals
        and all(len(text) < 3 and text.isdigit() for text in texts)
        and guess.share(position + 1, lambda cell: _PRODUCT_CODE.fullmatch(str(cell))) == 1
    ):
        return f"has only small numbers, and {_quoted_name(guess, position + 1)} looks like IDs"
    row_numbers = [[str(start + i) for i in range(len(texts))] for start in (0, 1)]
    if len(texts) > 2 and position == 0 and texts in row_numbers:
        return "may hold row numbers or IDs"
    if "time" not in guess.roles and guess.share(position, is_epoch) == 1:
        return "may hold times or IDs"
    if guess.has_names:
        return None
    is_place_of_op = guess.changes and position == 0 and "op" not in guess.roles
    if is_place_of_op and texts and not guess.share(position, is_number):
        example = f"{quote_value(texts[0])} in {guess.table.locate(0)}"
        return f"may hold unknown ops, such as {example}, or IDs"
    return "is one of many that have no names" if guess.width > 8 else None


def _what_else_than_weights(guess: ColumnGuess, position: int) -> str | None:
    """Return what a column of numbers may hold instead of weights."""
    cells = guess.values[position]
    if 2 * len(cells) < len(guess.table.sample[position]):
        return "something that most rows lack"
    numbers = _numbers_in(cells)
    if len(numbers) < 3:
        return None
    if position + 1 in guess.unused and all(
        _holds_coordinates(guess, i) for i in (position, position + 1)
    ):
        return "coordinates"
    low, high, distinct = min(numbers), max(numbers), len(set(numbers))
    if low == high == 0 and not guess.has_names and position != 2:
        return "a flag, since it starts with zeros alone"
    if guess.unused and not guess.has_names and distinct > 7 and numbers == sorted(numbers):
        return "times, since it only rises"
    if any(number % 1 for number in numbers) or not any(number % 50 for number in numbers):
        return None  # Fractions and round numbers are amounts.
    is_padded = guess.share(position, lambda cell: re.fullmatch(r"0\d\d+", str(cell)))
    repeats = 2 * distinct <= len(numbers)
    is_narrow = low >= 1000 and high - low < (low / 10 if repeats else 10 * len(numbers))
    # Amounts have a long tail, so their median is far below their maximum. IDs and times have none.
    middle = median(numbers)
    is_large = middle >= 1e4 if repeats else middle >= 1e5 and middle > high / 4
    if is_padded or is_narrow or (is_large and not guess.has_names):
        return "IDs, codes or times"
    return None


def _numbers_in(cells: list[object]) -> list[float]:
    return [value for value in map(comparable, cells) if isinstance(value, float)]


def _holds_coordinates(guess: ColumnGuess, position: int) -> bool:
    share = guess.share(position, lambda cell: _COORDINATE.fullmatch(str(cell)))
    return share > 0.5 and any(abs(number) > 1 for number in _numbers_in(guess.values[position]))


def _is_fraction(cell: object) -> bool:
    number = comparable(cell)
    may_group_thousands = isinstance(cell, str) and re.fullmatch(r"\s*\d+,\d{3}\s*", cell)
    return isinstance(number, float) and number % 1 > 0 and not may_group_thousands


def _describes_a_side(guess: ColumnGuess, position: int) -> bool:
    """Return whether a column that varies is the same in all rows of a vertex, like a category."""
    cells = list(map(str, guess.table.sample[position]))
    sides = (list(map(str, guess.table.sample[guess.roles[side]])) for side in SIDES)
    return len(set(cells)) > 2 and any(
        len(set(zip(ids, cells, strict=True))) == len(set(ids)) < len(ids) - 9 for ids in sides
    )


def _side_rivals(guess: ColumnGuess) -> list[int]:
    """Return the other columns that could hold a side. Those named like IDs come first."""
    rivals = [
        i
        for i in sorted(guess.unused + guess.weight_candidates[:1])[:20]
        if len(set(map(str, guess.values[i]))) > 1
        and i not in guess.clocks.columns
        and not _PROSE_NAME.fullmatch(guess.keys[i])
        and not guess.share(i, lambda cell: _is_fraction(cell) or is_date(cell))
    ]
    return sorted(rivals, key=lambda i: not ID_ENDING.search(guess.words[i]))


def _side_doubt(guess: ColumnGuess, side: str, reason: str) -> InputError:
    upper, lower = guess.roles["upper"], guess.roles["lower"]
    remedy = f"{_keywords_for_sides(guess, upper, lower)} keeps this guess"
    if rivals := _side_rivals(guess):
        other_side = lower if side == "upper" else upper
        alternative = _keywords_for_sides(guess, *sorted([other_side, rivals[0]]))
        remedy = f"name the sides, as in {alternative}; {remedy}"
    if guess.width > 2 and all(guess.share(i, is_number) for i in range(1, guess.width)):
        remedy += f"; {AS_MATRIX}, and {AS_BASKETS}"
    name = _quoted_name(guess, guess.roles[side])
    return guess.table.doubt(f"{name}, the guess for {side}, {reason}", remedy)


def _keywords_for_sides(guess: ColumnGuess, upper: int, lower: int) -> str:
    """Return the keywords that read these columns as the sides, and raise no further doubt."""
    options = replace(guess.options, upper=upper, lower=lower)
    try:
        check_weight(ColumnGuess(guess.table, options, changes=False))
    except InputError:
        return f"upper={upper} and lower={lower} with weight=False"
    return f"upper={upper} and lower={lower}"


def _quoted_name(guess: ColumnGuess, position: int) -> str:
    return quote_value(guess.table.name(position))


def guessed_from(guess: ColumnGuess) -> str:
    """Return the evidence that the table holds edges, as `Rows.guessed_from` defines it."""
    table = guess.table
    if not guess.sides_by_order:
        return ""
    positions = [guess.roles[side] for side in SIDES]
    if table.is_json and not any(guess.keys[i] in ID_NAMES for i in positions):
        return "keys"
    is_spaced = table.form is not None and table.form.sep == " "
    could_be_any_text = table.is_json or is_spaced or (guess.unused and not guess.has_names)
    first_ids = (str(cell).strip() for i in positions for cell in table.sample[i][:1])
    are_codes = all(re.fullmatch(r"[a-zA-Z_-]{0,8}\d{1,19}", text) for text in first_ids)
    if could_be_any_text and not are_codes and not guess.roles.keys() & {"op", "weight"}:
        return "words"
    return "order"


# The checks of all rows follow. `reader.check_rows` runs them.


def check_vertex_counts(guess: ColumnGuess, rows: Rows) -> None:
    """Doubt a side by its number of vertices. A sample may well have one vertex, or repeat none."""
    row_count = len(rows.weight)
    rivals = _side_rivals(guess)
    unused = [i for i in rivals if i in guess.unused]
    if not rivals or row_count < (3 if unused else 6):
        return
    rival_repeats = any(len(set(map(str, guess.values[i]))) < len(guess.values[i]) for i in unused)
    for side in reversed(guess.sides_by_order):
        vertices = len(getattr(rows, side).ids)
        if vertices == 1:
            raise _side_doubt(guess, side, "has one vertex")
        has_enough_rows = row_count >= 2 * vertices or (unused and row_count > 3)
        if has_enough_rows and _is_one_to_one(rows.upper, rows.lower):
            raise _side_doubt(guess, side, "only renames the other side")
        has_usual_name = guess.keys[guess.roles[side]] in ID_NAMES
        if vertices == row_count > 7 and rival_repeats and not has_usual_name:
            raise _side_doubt(guess, side, "differs in every row, as a row's own key does")


def check_one_users_list(guess: ColumnGuess, rows: Rows) -> None:
    """Doubt a side that only describes the other one, as a year does a film in someone's diary."""
    for side in guess.sides_by_order:
        other = _OTHER_SIDE[side]
        ends = getattr(rows, other), getattr(rows, side)
        if _is_attribute(guess, side) and _share_with_one_partner(*ends) > 0.8:
            reason = (
                f"only describes {_quoted_name(guess, guess.roles[other])}, so this may be one "
                "user's list, which needs a column of users"
            )
            raise _side_doubt(guess, side, reason)


def _is_attribute(guess: ColumnGuess, side: str) -> bool:
    """Return whether a side holds the years of titles, or such as the genres of rated ones."""
    position, other = guess.roles[side], guess.roles[_OTHER_SIDE[side]]
    if ID_ENDING.search(guess.words[position]) or guess.keys[other] in LONG_USER_NAMES:
        return False
    are_titles = guess.keys[other] in ("name", "title", *LONG_ITEM_NAMES)
    if _ATTRIBUTE_NAME.fullmatch(guess.keys[position]):
        return are_titles and any(re.search("rating|stars|score", key) for key in guess.keys)
    if guess.keys[position] in LONG_ITEM_NAMES + LONG_USER_NAMES or len(guess.values[position]) < 2:
        return False
    are_years = guess.share(position, lambda cell: _YEAR.fullmatch(str(cell))) > 0.9
    if are_titles or guess.words[position].endswith("year"):
        return are_years
    texts = set(map(str, guess.values[other]))
    return are_years and len(texts) > 2 and 3 * sum(" " in text for text in texts) > len(texts)


def _is_one_to_one(upper: IdColumn, lower: IdColumn) -> bool:
    """Return whether nearly every vertex has a single partner of its own."""
    if not 0.95 < len(upper.ids) / len(lower.ids) < 1.05 or len(upper.ids) < 2:
        return False
    return _share_with_one_partner(upper, lower) > 0.95


def _share_with_one_partner(side: IdColumn, other: IdColumn) -> float:
    """Return the share of the rows that would be left if each vertex of a side kept one partner."""
    partner = np.empty(len(side.ids), other.codes.dtype)
    partner[side.codes] = other.codes
    step = len(side.codes) // 2**20 + 1
    return float(np.mean(partner[side.codes[::step]] == other.codes[::step]))


def check_counts_line(
    label: str, counts: CountsLine, row_count: int, ids_by_side: list[np.ndarray]
) -> None:
    """Refuse a skipped line of numbers, unless it counts the table's rows or its vertices."""
    sizes = [number for number in counts.numbers if number != row_count]
    vertices = list(map(len, ids_by_side))
    if row_count in counts.numbers:
        fits = all(size >= min(vertices) for size in sizes)
    else:
        highest_ids = [0 if is_text(ids) else int(ids.max()) for ids in ids_by_side]
        bounds_ids = len(sizes) > 1 and all(
            0 < highest <= size for highest, size in zip(highest_ids, sizes, strict=False)
        )
        fits = bounds_ids or sorted(sizes[:2]) == sorted(vertices) or sizes == [sum(vertices)]
    if not fits:
        text = quote_value(" ".join(map(str, counts.numbers)))
        raise InputError(
            f"{text} is not as wide as a row, and cannot be this table's counts",
            place=Place(label, "line", counts.line),
            remedy=f"mend it, or leave it out with skip={counts.line}",
        )


def warn_of_day_numbers(rows: Rows) -> None:
    if rows.time is not None and np.nanmax(rows.time) < np.datetime64("1970-01-03"):
        log.warning(
            "the times in %r were read as seconds since 1970; if they are a spreadsheet's day "
            "numbers, save them as dates or take none with time=False",
            rows.columns["time"],
        )


def warn_of_shared_ids(rows: Rows) -> None:
    fewer, more = sorted((rows.upper.ids, rows.lower.ids), key=len)
    if not (is_text(fewer) and is_text(more) and len(fewer) > 2):
        return
    sample = more[:: len(more) // 1000 + 1].tolist()
    shared = set(sample).intersection(fewer)
    if 2 * len(shared) > len(sample):
        log.warning(
            "most IDs, such as %s, are on both sides, and each is a vertex on each; if rows "
            "name their ends in either order, put each side in a column of its own",
            quote_value(min(shared)),
        )


def warn_of_zero_weights(rows: Rows, options: Options) -> None:
    if options.min_weight is None and (zeros := len(rows.weight) - np.count_nonzero(rows.weight)):
        log.warning(
            "rows of weight 0 are edges, and count towards degrees: %s of them; min_weight= "
            "leaves out the rows below it",
            f"{zeros:,}",
        )
