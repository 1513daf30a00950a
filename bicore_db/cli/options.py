"""The flags that commands share. Each decorator names the parameters that it passes."""

import csv
import functools
from collections.abc import Callable
from typing import Any

import click

from bicore_db.cli.label_flags import LabelSources
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
WHOLE = click.IntRange(min=1)
DUPLICATES = ("last", "first", "max", "min", "sum", "mean", "count", "error")


def together(*flags: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda inner, flag: flag(inner), flags[::-1], command)


def _gathered(gather: Callable[..., dict[str, Any]], *flags: Decorator) -> Decorator:
    """Add flags to a command, which is called with what `gather` makes of their values."""
    probe = click.command()(together(*flags)(lambda: None))
    names = [str(parameter.name) for parameter in probe.params]

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def call(**values: Any) -> Any:
            gathered = gather(**{name: values.pop(name) for name in names})
            return command(**values, **gathered)

        return together(*flags)(call)

    return decorate


def method(*methods: str) -> Decorator:
    """Passes `method`."""
    choice = click.Choice(["auto", *methods])
    return click.option("--method", type=choice, default="auto", help="All give the same result.")


def pair(required: bool = True) -> Decorator:
    """Passes `alpha` and `beta`. Unless they are required, both may be None."""

    def gather(alpha: int | None, beta: int | None) -> dict[str, Any]:
        if (alpha is None) != (beta is None):
            raise click.UsageError("give both --alpha and --beta, or neither")
        return {"alpha": alpha, "beta": beta}

    flag = functools.partial(click.option, type=WHOLE, metavar="N", required=required)
    return _gathered(
        gather,
        flag("--alpha", help="The least degree of an upper vertex."),
        flag("--beta", help="The least degree of a lower vertex."),
    )


def _vertex(required: bool) -> Decorator:
    """Passes `upper` and `lower`, of which at least one is None."""

    def gather(**named: str | None) -> dict[str, Any]:
        if None not in named.values() or (required and not any(named.values())):
            count = "exactly" if required else "at most"
            raise click.UsageError(f"name the vertex with {count} one of --upper and --lower")
        from bicore_db.util.rows import parse_id

        return {side: text and (parse_id(text) or text) for side, text in named.items()}

    return _gathered(
        gather,
        click.option("--upper", metavar="ID", help="The vertex, if it is an upper one."),
        click.option("--lower", metavar="ID", help="The vertex, if it is a lower one."),
    )


vertex, vertex_if_any = _vertex(True), _vertex(False)

size = click.option(
    "--size", type=WHOLE, metavar="N", help="Search only the N closest vertices of each side."
)


def top(default: int | None, text: str) -> Decorator:
    """Passes `top`."""
    text = f"{text}  [default: {default or 'all'}]"
    return click.option("--top", type=WHOLE, default=default, metavar="N", help=text)


# Passes `labels`, a `LabelSources`.
labels = _gathered(
    lambda upper_labels, lower_labels: {"labels": LabelSources(upper_labels, lower_labels)},
    *(
        click.option(
            f"--{side}-labels",
            metavar="TABLE",
            help=f"A file, or a table in the database, of {side} IDs and then their labels.",
        )
        for side in LabelSources._fields
    ),
)

# Passes `output`, an `Output`.
output = _gathered(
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

duplicates = click.option(
    "--duplicates",
    type=click.Choice(DUPLICATES),
    help="How to merge rows that name the same edge.  [default: last]",
)

_CONNECTION = (
    click.option("--name", default="bicore", show_default=True, help="The graph's schema."),
    click.option("--threads", type=WHOLE, metavar="N", help="[default: every processor]"),
    click.option(
        "--timeout",
        type=click.FloatRange(min=0),
        default=30.0,
        metavar="SECONDS",
        help="How long to wait for another process's lock.  [default: 30]",
    ),
)
_READING = (
    click.option("--no-weight", is_flag=True, help="Take no weights: every edge weighs 1."),
    click.option("--no-time", is_flag=True, help="Take no times."),
    click.option("--sep", help="The text between two fields; \\t is a tab."),
    click.option("--header/--no-header", default=None, help="Whether a line names the columns."),
    click.option("--encoding", help="Such as cp1251."),
    click.option("--skip", type=click.IntRange(min=0), metavar="N", help="Lines above the table."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--layout",
        type=click.Choice(["edges", "matrix", "lists"]),
        help="A row is an edge, a row of a matrix, or a vertex and its neighbours.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["error", "skip"]),
        help="What to do with a row that has no ID or weight.  [default: error]",
    ),
    click.option("--min-weight", type=float, metavar="W", help="Leave out lighter rows."),
)
_ROLES = ("upper", "lower", "weight", "time")


def _reading(**flags: Any) -> dict[str, Any]:
    """The flags that were given, as the keywords of `Graph.load`."""
    for role in ("weight", "time"):
        if flags.pop(f"no_{role}"):
            if flags.get(role) is not None:
                raise click.UsageError(f"a {role} column and --no-{role} exclude each other")
            flags[role] = False
    if flags["sep"] == "\\t":
        flags["sep"] = "\t"
    return {keyword: value for keyword, value in flags.items() if value is not None}


# Passes `reading`: the keywords for a source's columns and dialect.
reading = _gathered(
    lambda **flags: {"reading": _reading(**flags)},
    *(
        click.option(f"--{role}", metavar="COLUMN", help=f"The {role} column's name or position.")
        for role in _ROLES
    ),
    *_READING,
)

# Passes `target`, a `Target` that names a database.
database = _gathered(
    lambda database, **flags: {"target": Target(database, **flags)},
    click.argument("database"),
    *_CONNECTION,
)


def _target(
    sources: tuple[str, ...],
    name: str,
    threads: int,
    timeout: float,
    columns: str | None,
    **flags: Any,
) -> dict[str, Any]:
    if columns is not None:
        named = next(csv.reader([columns.replace("\r", " ").replace("\n", " ")]))
        if not 2 <= len(named) <= len(_ROLES):
            raise click.UsageError("--columns takes UPPER,LOWER[,WEIGHT[,TIME]]")
        flags |= {role: column or None for role, column in zip(_ROLES, named, strict=False)}
    return {"target": Target(sources[0], name, threads, timeout, _reading(**flags), sources[1:])}


# Passes `target`, a `Target` that names a database or files of edges.
target = _gathered(
    _target,
    click.argument("sources", nargs=-1, required=True, metavar="DATABASE_OR_FILE..."),
    *_CONNECTION,
    click.option(
        "--columns",
        metavar="U,L,W",
        help="In a file of edges, the upper, lower and weight columns' names or positions.",
    ),
    duplicates,
    *_READING,
)
