"""The flags that commands share, as decorators.

A flag reaches its command only if the user gave it, as the keyword of the same name. So a command
can hand its flags on to the library, which holds the defaults. A group of flags is checked first,
and reaches the command as the parameter that the group's comment names.
"""

import csv
import functools
from collections.abc import Callable, Mapping
from typing import Any, get_args

import click

from bicore_db.cli.output import Output
from bicore_db.cli.target import Database, Target
from bicore_db.types import DecimalMark, Duplicates, Layout, Missing

Callback = Callable[..., None]
Decorator = Callable[[Callback], Callback]
Flags = dict[str, Any]

POSITIVE_INT = click.IntRange(min=1)
_SIDES = ("upper", "lower")
_ROLES = (*_SIDES, "weight", "time")


def flag(*names: str, is_list: bool = False, **settings: Any) -> Decorator:
    """Add a flag. If it is given twice, a list takes both values, and any other is refused."""

    def pass_on(context: click.Context, option: click.Parameter, values: tuple[Any, ...]) -> None:
        if len(values) > 1 and not is_list:
            spellings = "/".join(option.opts + option.secondary_opts)
            raise click.UsageError(f"{spellings} is given {len(values)} times; give it once")
        if values:
            context.params[str(option.name)] = values if is_list else values[0]

    return click.option(*names, multiple=True, expose_value=False, callback=pass_on, **settings)


def switch(name: str, help: str) -> Decorator:
    return flag(name, is_flag=True, help=help)


def count(name: str, help: str, required: bool = False) -> Decorator:
    return flag(name, type=POSITIVE_INT, metavar="N", required=required, help=help)


def seconds(name: str, help: str) -> Decorator:
    return flag(name, type=click.FloatRange(min=0), metavar="SECONDS", help=help)


def choice(name: str, literal: object, help: str) -> Decorator:
    return flag(name, type=click.Choice(get_args(literal)), help=help)


def combine(*flags: Decorator) -> Decorator:
    """Return one decorator that adds several flags. The help lists them in this order."""
    return lambda command: functools.reduce(lambda done, add: add(done), reversed(flags), command)


def _take(given: Flags, flags: Decorator) -> Flags:
    """Remove the values of some flags from those that were given, and return them."""
    # Click names a flag's parameter only once the flag is on a command.
    names = [str(parameter.name) for parameter in click.command()(flags(lambda: None)).params]
    return {name: given.pop(name) for name in names if name in given}


def _group(convert: Callable[[Flags], Mapping[str, object]], *flags: Decorator) -> Decorator:
    """Return a decorator that adds flags, and passes on what `convert` makes of their values."""

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def call(**given: object) -> None:
            converted = convert(_take(given, combine(*flags)))
            command(**given, **converted)

        return combine(*flags)(call)

    return decorate


# The query


def pair(required: bool = True) -> Decorator:
    """Pass both `alpha` and `beta`, or neither."""

    def check(given: Flags) -> Flags:
        if len(given) == 1:
            raise click.UsageError("give both --alpha and --beta, or neither")
        return given

    return _group(
        check,
        count("--alpha", "The least degree of an upper vertex.", required),
        count("--beta", "The least degree of a lower vertex.", required),
    )


def vertex(required: bool = True) -> Decorator:
    """Pass `upper` or `lower`."""

    def convert(given: Flags) -> Flags:
        if len(given) > 1 or (required and not given):
            how_many = "exactly" if required else "at most"
            raise click.UsageError(f"name the vertex with {how_many} one of --upper and --lower")
        from bicore_db.util.rows import parse_id

        return {side: parse_id(text) for side, text in given.items()}

    return _group(
        convert,
        flag("--upper", metavar="ID", help="The vertex, if it is an upper one."),
        flag("--lower", metavar="ID", help="The vertex, if it is a lower one."),
    )


def method(literal: object) -> Decorator:
    return choice("--method", literal, "All give the same result.")


size = count("--size", "Search only the N closest vertices of each side.")


# The result

format = flag("--format", type=click.Choice(["table", "csv", "json"]), help="How to print it.")

# This group passes `output`, an `Output`.
output = _group(
    lambda given: {"output": Output(given.get("format"), given.get("output"))},
    format,
    flag("--output", metavar="FILE", help="Write a .csv, .json, .jsonl, .parquet or .xlsx file."),
)


# The source


def _column(name: str, role: str) -> Decorator:
    return flag(name, metavar="COLUMN", help=f"The name or position of the {role} column.")


duplicates = choice(
    "--duplicates",
    Duplicates,
    "How to merge rows of one edge.  [default: auto, which sums quantities or keeps the latest]",
)

_reading_flags = combine(
    _column("--weight", "weight"),
    _column("--time", "time"),
    switch("--no-upper", "Number a matrix's rows, since no column labels them."),
    switch("--no-weight", "Take no weights: every edge weighs 1."),
    switch("--no-time", "Take no times."),
    flag("--sep", help="The text between two fields; \\t is a tab."),
    flag("--header/--no-header", help="Whether a line names the columns."),
    flag("--encoding", help="Such as cp1251."),
    flag("--skip", type=click.IntRange(min=0), metavar="N", help="Lines above the table."),
    choice("--decimal", DecimalMark, "The decimal mark."),
    flag("--time-format", metavar="CODES", help="As for strptime, or %s for epoch seconds."),
    choice("--layout", Layout, "A row is an edge, a matrix's row, a vertex's list or a basket."),
    flag(
        "--sheet", is_list=True, metavar="NAME", help="A workbook's sheet. Repeat it for several."
    ),
    choice(
        "--missing", Missing, "What to do with a row that lacks an ID or weight.  [default: error]"
    ),
    flag("--min-weight", type=float, metavar="W", help="Leave out lighter rows."),
)


def _read_options(given: Flags) -> Flags:
    """Return the flags for reading as the keywords of `Graph.load`."""
    for role in ("upper", "weight", "time"):
        if given.pop(f"no_{role}", False) and given.setdefault(role, False) is not False:
            raise click.UsageError(f"the {role} column and --no-{role} exclude each other")
    if given.get("sep") == "\\t":
        given["sep"] = "\t"
    return given


# This group passes `reading`, a `ReadOptions`.
reading = _group(
    lambda given: {"reading": _read_options(given)},
    *(_column(f"--{side}", side) for side in _SIDES),
    _reading_flags,
)


# The graph

timeout = seconds("--timeout", "How long to wait for a lock or a scheduler.  [default: 30]")
scheduler = flag("--scheduler", metavar="ADDRESS", help="Work on this Dask scheduler's cluster.")
memory = flag("--memory", metavar="SIZE", help="Keep to this much, such as 8GB, and use the disk.")

_connection_flags = combine(
    flag("--name", help="The graph's schema.  [default: bicore]"),
    count("--threads", "[default: every processor]"),
    timeout,
)
_selection_flags = combine(
    flag("--since", metavar="TIME", help="Use only the edges from this time on."),
    flag("--until", metavar="TIME", help="Use only the edges before this time."),
    flag("--where", metavar="SQL", help='Use only the edges that fit, as in "weight < 0".'),
)
_label_flags = combine(
    flag("--upper-labels", metavar="TABLE", help="A file or a table of upper IDs and labels."),
    flag("--lower-labels", metavar="TABLE", help="A file or a table of lower IDs and labels."),
    *(_column(f"--{side}-label-column", f"{side} labels'") for side in _SIDES),
    flag("--label-encoding", help="The encoding of the files of labels, such as cp1251."),
)


def database(*more: Decorator) -> Decorator:
    """Pass `database`, a `Database`. `more` are further keywords of `connect`."""
    flags = click.argument("database"), _connection_flags, *more
    return _group(lambda given: {"database": Database(**given)}, *flags)


def _to_target(given: Flags) -> Flags:
    sources = given.pop("sources")
    connection, selection = _take(given, _connection_flags), _take(given, _selection_flags)
    labels = _take(given, _label_flags)
    for side in _SIDES:
        if f"{side}_label_column" in labels and f"{side}_labels" not in labels:
            raise click.UsageError(f"--{side}-label-column needs --{side}-labels")
    reading = {name.removesuffix("_column"): value for name, value in given.items()}
    if "columns" in reading:
        names = next(csv.reader([" ".join(reading.pop("columns").splitlines())]))
        if not 2 <= len(names) <= len(_ROLES):
            raise click.UsageError("--columns takes UPPER,LOWER[,WEIGHT[,TIME]]")
        for role, name in zip(_ROLES, names, strict=False):
            if name and reading.setdefault(role, name) != name:
                raise click.UsageError(f"the {role} column is given twice; give it once")
    return {"target": Target(sources, connection, _read_options(reading), selection, labels)}


def target(labels: bool = False) -> Decorator:
    """Pass `target`, a `Target` that names a database or files of edges."""
    return _group(
        _to_target,
        click.argument("sources", nargs=-1, required=True, metavar="DATABASE_OR_FILE..."),
        _label_flags if labels else combine(),
        _selection_flags,
        _connection_flags,
        flag(
            "--columns", metavar="U,L,W,T", help="In a file of edges, the next four flags in one."
        ),
        *(_column(f"--{side}-column", side) for side in _SIDES),
        _reading_flags,
        duplicates,
    )
