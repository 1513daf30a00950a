"""The flags that commands share, as decorators.

A plain flag reaches its command as the parameter of the same name. A group of flags is checked
first, and reaches it as the parameters that the group's comment names.
"""

import csv
import functools
from collections.abc import Callable, Mapping
from typing import cast, get_args

import click

from bicore_db.cli.output import Output
from bicore_db.cli.target import LabelSources, Selection, Target
from bicore_db.cli.terminal import COLUMN_ROLES
from bicore_db.types import DecimalMark, Duplicates, Layout, Missing, ReadOptions, Side

Callback = Callable[..., None]
Decorator = Callable[[Callback], Callback]

POSITIVE_INT = click.IntRange(min=1)


def combine(*flags: Decorator) -> Decorator:
    """Return one decorator that adds several flags. The help lists them in this order."""

    def decorate(command: Callback) -> Callback:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _group(convert: Callable[..., Mapping[str, object]], *flags: Decorator) -> Decorator:
    """Return a decorator that adds flags, and passes on what `convert` makes of their values."""
    add_flags = combine(*flags)
    # Click names a flag's parameter only once the flag is on a command.
    probe = click.command()(add_flags(lambda: None))
    names = [str(parameter.name) for parameter in probe.params]

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def call(**values: object) -> None:
            converted = convert(**{name: values.pop(name) for name in names})
            command(**values, **converted)

        return add_flags(call)

    return decorate


def _choice(literal: object) -> click.Choice[str]:
    return click.Choice(get_args(literal))


# The query


def method(literal: object) -> Decorator:
    """Add --method, whose choices are the values of a `Literal`."""
    return click.option(
        "--method", type=_choice(literal), default="auto", help="All give the same result."
    )


def pair(required: bool = True) -> Decorator:
    """Pass `alpha` and `beta`. Unless they are required, both may be None."""

    def convert(alpha: int | None, beta: int | None) -> dict[str, int | None]:
        if (alpha is None) != (beta is None):
            raise click.UsageError("give both --alpha and --beta, or neither")
        return {"alpha": alpha, "beta": beta}

    flag = functools.partial(click.option, type=POSITIVE_INT, metavar="N", required=required)
    return _group(
        convert,
        flag("--alpha", help="The least degree of an upper vertex."),
        flag("--beta", help="The least degree of a lower vertex."),
    )


def vertex(required: bool = True) -> Decorator:
    """Pass `upper` and `lower`, of which at least one is None."""

    def convert(upper: str | None, lower: str | None) -> dict[str, int | str | None]:
        has_both = upper is not None and lower is not None
        if has_both or (required and not upper and not lower):
            count = "exactly" if required else "at most"
            raise click.UsageError(f"name the vertex with {count} one of --upper and --lower")
        return {"upper": _parse_id(upper), "lower": _parse_id(lower)}

    return _group(
        convert,
        click.option("--upper", metavar="ID", help="The vertex, if it is an upper one."),
        click.option("--lower", metavar="ID", help="The vertex, if it is a lower one."),
    )


def _parse_id(text: str | None) -> int | str | None:
    from bicore_db.util.rows import parse_id

    if text is None:
        return None
    return parse_id(text) or text  # "0" stays text, by which the graph finds the ID 0 too.


size = click.option(
    "--size",
    type=POSITIVE_INT,
    metavar="N",
    help="Search only the N closest vertices of each side.",
)


def top(default: int | None, help_text: str) -> Decorator:
    help_text = f"{help_text}  [default: {default or 'all'}]"
    return click.option("--top", type=POSITIVE_INT, default=default, metavar="N", help=help_text)


# The result


def _to_labels(label_encoding: str | None, **flags: str | None) -> dict[str, LabelSources]:
    for side in get_args(Side):
        if flags[f"{side}_label_column"] and not flags[f"{side}_labels"]:
            raise click.UsageError(f"--{side}-label-column needs --{side}-labels")
    sources = flags["upper_labels"], flags["lower_labels"]
    columns = flags["upper_label_column"], flags["lower_label_column"]
    return {"labels": LabelSources(*sources, *columns, label_encoding)}


# This group passes `labels`, a `LabelSources`.
labels = _group(
    _to_labels,
    *(
        click.option(
            f"--{side}-labels",
            metavar="TABLE",
            help=f"A file, or a table in the database, of {side} IDs and their labels.",
        )
        for side in get_args(Side)
    ),
    *(
        click.option(
            f"--{side}-label-column",
            metavar="COLUMN",
            help="The labels' name or position.  [default: the first words after the ID]",
        )
        for side in get_args(Side)
    ),
    click.option("--label-encoding", help="The encoding of the files of labels, such as cp1251."),
)

# This group passes `output`, an `Output`.
output = _group(
    lambda format, output: {"output": Output(format, output)},
    click.option(
        "--format", type=click.Choice(["table", "csv", "json"]), help="How to print the result."
    ),
    click.option(
        "--output",
        metavar="FILE",
        help="Write the result to a .csv, .json, .jsonl, .parquet or .xlsx file.",
    ),
)


# The source

duplicates = click.option(
    "--duplicates",
    type=_choice(Duplicates),
    help="How to merge rows that name the same edge.  [default: last]",
)

_format_flags = combine(
    click.option("--no-weight", is_flag=True, help="Take no weights: every edge weighs 1."),
    click.option("--no-time", is_flag=True, help="Take no times."),
    click.option("--sep", help="The text between two fields; \\t is a tab."),
    click.option("--header/--no-header", default=None, help="Whether a line names the columns."),
    click.option("--encoding", help="Such as cp1251."),
    click.option("--skip", type=click.IntRange(min=0), metavar="N", help="Lines above the table."),
    click.option("--decimal", type=_choice(DecimalMark), help="The decimal mark."),
    click.option(
        "--layout",
        type=_choice(Layout),
        help="A row is an edge, a row of a matrix, a vertex and its neighbours, or a basket.",
    ),
    click.option(
        "--sheet", metavar="NAME", multiple=True, help="A workbook's sheet. Repeat it for several."
    ),
    click.option(
        "--missing",
        type=_choice(Missing),
        help="What to do with a row that has no ID or weight.  [default: error]",
    ),
    click.option("--min-weight", type=float, metavar="W", help="Leave out lighter rows."),
)


def _read_options(flags: dict[str, object]) -> ReadOptions:
    """Return the flags that the user gave, as the keywords of `Graph.load`."""
    for role in ("weight", "time"):
        if flags.pop(f"no_{role}"):
            if flags.get(role) is not None:
                raise click.UsageError(f"a {role} column and --no-{role} exclude each other")
            flags[role] = False
    flags["sheet"] = flags["sheet"] or None
    if flags["sep"] == "\\t":
        flags["sep"] = "\t"
    return cast(ReadOptions, {name: value for name, value in flags.items() if value is not None})


# This group passes `reading`, a `ReadOptions`.
reading = _group(
    lambda **flags: {"reading": _read_options(flags)},
    *(
        click.option(f"--{role}", metavar="COLUMN", help=f"The {role} column's name or position.")
        for role in COLUMN_ROLES
    ),
    _format_flags,
)


# The graph

_connection_flags = combine(
    click.option("--name", default="bicore", show_default=True, help="The graph's schema."),
    click.option("--threads", type=POSITIVE_INT, metavar="N", help="[default: every processor]"),
    click.option(
        "--timeout",
        type=click.FloatRange(min=0),
        default=30.0,
        metavar="SECONDS",
        help="How long to wait for another process's lock.  [default: 30]",
    ),
)

# This group passes `target`, a `Target` that names a database.
database = _group(
    lambda database, **connection: {"target": Target((database,), **connection)},
    click.argument("database"),
    _connection_flags,
)


def _parse_columns(columns: str) -> dict[str, str | None]:
    """Return the column that --columns gives for each role. None leaves it to be guessed."""
    names = next(csv.reader([columns.replace("\r", " ").replace("\n", " ")]))
    if not 2 <= len(names) <= len(COLUMN_ROLES):
        raise click.UsageError("--columns takes UPPER,LOWER[,WEIGHT[,TIME]]")
    return {role: name or None for role, name in zip(COLUMN_ROLES, names, strict=False)}


def _to_target(
    sources: tuple[str, ...],
    name: str,
    threads: int | None,
    timeout: float,
    columns: str | None,
    duplicates: Duplicates | None,
    since: str | None,
    until: str | None,
    where: str | None,
    **flags: object,
) -> dict[str, Target]:
    if columns is not None:
        flags.update(_parse_columns(columns))
    selection = Selection(since, until, where)
    target = Target(
        sources,
        name,
        threads,
        timeout,
        accepts_files=True,
        reading=_read_options(flags),
        duplicates=duplicates,
        selection=None if selection == Selection() else selection,
    )
    return {"target": target}


# This group passes `target`, a `Target` that names a database or files of edges.
database_or_files = _group(
    _to_target,
    click.argument("sources", nargs=-1, required=True, metavar="DATABASE_OR_FILE..."),
    click.option("--since", metavar="TIME", help="Use only the edges from this time on."),
    click.option("--until", metavar="TIME", help="Use only the edges before this time."),
    click.option("--where", metavar="SQL", help='Use only the edges that fit, as in "weight < 0".'),
    _connection_flags,
    click.option(
        "--columns",
        metavar="U,L,W",
        help="In a file of edges, the upper, lower and weight columns' names or positions.",
    ),
    duplicates,
    _format_flags,
)

scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Build the index on this Dask scheduler's cluster."
)
memory = click.option(
    "--memory", metavar="SIZE", help="Keep to this much, such as 8GB, and put the rest on disk."
)
