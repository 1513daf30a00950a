"""Decide how to read a table from its sample, before any row is streamed.

A new layout goes in `layouts/`. A new rule that the sample can decide goes in `_check_guess`, and
one that needs all the rows goes in `reader.check_rows`.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count

from bicore_db.errors import InputError
from bicore_db.io import column_checks, layout_checks
from bicore_db.io.layouts import RowLayout, choose_layout
from bicore_db.io.options import Options
from bicore_db.io.roles import ColumnGuess
from bicore_db.io.table import NULL_WORDS, Table, log
from bicore_db.util.rows import SIDES


@dataclass(frozen=True)
class ReadPlan:
    """How to read a table. It also serves for other tables with the same columns."""

    options: Options
    changes: bool  # Rows may carry an op.
    layout: RowLayout  # This turns the table into one whose rows are edges.
    roles: Mapping[str, int]  # role → position in that table of edges, for the columns to read
    columns: Mapping[str, str]  # role → the name of its column
    roles_are_fixed: bool  # The kind of source or the layout left nothing to guess.
    untyped: bool  # The cells are text that may stand for numbers.
    null_words: Mapping[str, tuple[str, ...]]  # role → the words that `missing="skip"` skips
    # This is None if nothing was guessed, or if an earlier table had the same guess checked.
    guess: ColumnGuess | None


def plan_tables(
    tables: Iterable[Table],
    options: Options,
    *,
    changes: bool = False,
    sides_only: bool = False,
    checked: ColumnGuess | None = None,
) -> Iterator[tuple[Table, ReadPlan]]:
    """Yield each table that has rows with its plan, and check that the plans fit together.

    With `sides_only`, no times are read, and weights only if rows are skipped by them. `checked` is
    the guess of an earlier part of the source, which is not checked again.
    """
    columns: dict[str, str] = {}
    weighted = unweighted = None  # the labels of a table with weights, and of one without
    basket_numbers = count()
    for table in tables:
        if not table.has_rows:
            continue
        table = table._replace(basket_numbers=basket_numbers)
        plan = _make_plan(table, options, changes, sides_only, checked)
        checked = plan.guess or checked
        if not (plan.roles_are_fixed or sides_only or plan.columns.items() <= columns.items()):
            _log_columns(table.label, plan)
        if "weight" in plan.roles:
            weighted = table.label
        else:
            unweighted = table.label
            if not columns:
                _check_min_weight_without_weights(table.label, options)
        if weighted is not None and unweighted is not None and not changes:
            raise InputError(
                f"{weighted} has weights and {unweighted} has none",
                remedy="weight=False takes none from either",
            )
        columns = {**plan.columns, **columns}
        yield table, plan


def _make_plan(
    table: Table, options: Options, changes: bool, sides_only: bool, checked: ColumnGuess | None
) -> ReadPlan:
    layout = choose_layout(table, options)
    edges = layout.edge_table(table)
    unread = set()
    if sides_only:
        skips_by_weight = options.missing == "skip" or options.min_weight is not None
        unread = {"time", "date"} if skips_by_weight else {"time", "date", "weight"}
    roles, new_guess = edges.roles, None
    if not roles:
        guess = ColumnGuess(edges, options, changes)
        roles = guess.roles
        if not checked or (checked.keys, checked.roles) != (guess.keys, guess.roles):
            _check_guess(guess, unread)
            new_guess = guess
    roles = {role: position for role, position in roles.items() if role not in unread}
    return ReadPlan(
        options=options,
        changes=changes,
        layout=layout,
        roles=roles,
        columns={role: edges.name(position) for role, position in roles.items()},
        roles_are_fixed=bool(edges.roles),
        untyped=edges.untyped,
        null_words=_null_words(edges, roles) if options.missing == "skip" else {},
        guess=new_guess,
    )


def _check_guess(guess: ColumnGuess, unread: set[str]) -> None:
    """Run every rule that the sample can decide."""
    layout_checks.check_layout(guess)
    column_checks.check_sides(guess)
    column_checks.warn_of_swapped_sides(guess)
    column_checks.warn_of_unused_folder_keys(guess)
    if "time" not in unread:
        column_checks.warn_of_unread_clock(guess)
    if "weight" not in unread:
        column_checks.check_weight(guess)
        column_checks.warn_of_grouping_points(guess)


def _null_words(table: Table, roles: Mapping[str, int]) -> dict[str, tuple[str, ...]]:
    """Return the words that mean "missing". `NA` does among numbers, but is an ID among text."""
    words: dict[str, tuple[str, ...]] = {"weight": NULL_WORDS}
    for side in SIDES:
        ids = (cell for cell in table.sample[roles[side]] if cell and cell not in NULL_WORDS)
        are_integers = table.untyped and all(str(cell).lstrip("-").isdecimal() for cell in ids)
        words[side] = NULL_WORDS if are_integers else ()
    return words


def _check_min_weight_without_weights(label: str, options: Options) -> None:
    """Every edge then weighs 1, so a limit above 1 would leave out all the rows."""
    if options.min_weight is None:
        return
    error = InputError(
        f"{label} has no weights for min_weight= to go by", remedy="weight= names them"
    )
    if options.min_weight > 1:
        raise error
    log.warning("%s", error)


def _log_columns(label: str, plan: ReadPlan) -> None:
    parts = []
    for role, name in plan.columns.items():
        is_guessed = role != "op" and getattr(plan.options, role, None) is None
        parts.append(f"{role} = {name!r} (guessed)" if is_guessed else f"{role} = {name!r}")
    if "weight" not in plan.columns:
        parts.append("every weight is 1")
    log.info("%s: %s", label, ", ".join(parts))
