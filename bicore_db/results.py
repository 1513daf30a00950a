"""What calls give back. Nothing here changes when the graph does."""

from __future__ import annotations

import html
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bicore_db.errors import import_optional
from bicore_db.util import arrow
from bicore_db.util.arguments import Pair, require_pair, slot_of
from bicore_db.util.rows import SIDES, Edges


def frozen(edges: Edges) -> Edges:
    """Results share their arrays with the cache, so none may be written to."""
    for column in edges:
        column.flags.writeable = False
    return edges


def with_pair(found: Subgraph, pair: Pair, ranked: bool = False) -> Subgraph:
    """Note the pair that it satisfies, and whether its members were given closest first."""
    found.alpha, found.beta = pair
    found.closest = Members(*found._members) if ranked else None
    return found


def printable(value: Any) -> str:
    """An ID with its control characters spelled out, for a terminal or a picture."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


class Members(NamedTuple):
    """Some vertices' IDs."""

    upper: np.ndarray
    lower: np.ndarray


class Subgraph:
    """A core or a community. Its length is its number of edges, so an empty one is false.

    `edges` holds the read-only arrays `upper`, `lower` and `weight`, in no promised order.
    """

    alpha: int | None = None  # the pair that it satisfies, if a query at a pair or a size gave it
    beta: int | None = None
    closest: Members | None = None  # a closest community's members, closest first

    def __init__(
        self, edges: Edges, upper: np.ndarray, lower: np.ndarray, advice: str = ""
    ) -> None:
        self.edges = frozen(edges)
        self._members, self._advice = (upper, lower), advice

    @cached_property
    def upper(self) -> np.ndarray:
        """The distinct upper IDs, sorted."""
        return np.sort(self._members[0])

    @cached_property
    def lower(self) -> np.ndarray:
        """The distinct lower IDs, sorted."""
        return np.sort(self._members[1])

    @cached_property
    def significance(self) -> float | None:
        """The least weight, or None if there is no edge."""
        return float(self.edges.weight.min()) if len(self) else None

    def __len__(self) -> int:
        return len(self.edges.weight)

    def __repr__(self) -> str:
        if not self:
            return f"<Subgraph: empty{self._advice and '; '}{self._advice}>"
        upper, lower = map(len, self._members)
        pair = f", alpha {self.alpha}, beta {self.beta}"
        return (
            f"<Subgraph: {upper:,} upper × {lower:,} lower, {len(self):,} edges, "
            f"significance {self.significance:zg}{pair * bool(self.closest)}>"
        )

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Any) -> str:
            return (
                "<tr>"
                + "".join(f"<{tag}>{html.escape(printable(c))}</{tag}>" for c in cells)
                + "</tr>"
            )

        heaviest = np.argsort(-self.edges.weight, kind="stable")[:10]
        rows = [row("td", cells) for cells in zip(*(c[heaviest] for c in self.edges), strict=True)]
        more = [row("td", "………")] * (len(self) > len(rows))
        table = "".join([row("th", Edges._fields), *rows, *more])
        # The classes keep a notebook from reading an ID between dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(repr(self)[1:-1])}</p>'
            f"<table>{table}</table></div>"
        )

    def to_pandas(self) -> Any:
        """A DataFrame with the columns upper, lower and weight."""
        return import_optional("pandas", "to_pandas").DataFrame(self.edges._asdict())

    def to_arrow(self) -> Any:
        """An Arrow table with the columns upper, lower and weight."""
        return arrow.table(**self.edges._asdict())

    def to_networkx(self) -> Any:
        """A graph whose nodes are `("upper", id)` and `("lower", id)`, as one ID can be on both
        sides. Nodes have `bipartite`, 0 for upper and 1 for lower, and edges have `weight`."""
        graph = import_optional("networkx", "to_networkx").Graph()
        for side, ids in enumerate((self.upper, self.lower)):
            graph.add_nodes_from(((SIDES[side], one) for one in ids.tolist()), bipartite=side)
        edges = zip(*(column.tolist() for column in self.edges), strict=True)
        graph.add_weighted_edges_from((("upper", u), ("lower", v), w) for u, v, w in edges)
        return graph

    def to_scipy(self) -> Any:
        """A CSR array of the weights. Row `i` is `upper[i]`, and column `j` is `lower[j]`."""
        at = self.upper.searchsorted(self.edges.upper), self.lower.searchsorted(self.edges.lower)
        sparse = import_optional("scipy.sparse", "to_scipy")
        return sparse.csr_array((self.edges.weight, at), shape=(len(self.upper), len(self.lower)))


class Update:
    """What a change did. Each row of a batch is counted by what it did at its turn."""

    def __init__(self, counts: list[int], method: str, log: np.ndarray, names: Any) -> None:
        """`names` has the `side` and the `ids` of the vertices that the `log` numbers."""
        self.inserted, self.removed, self.reweighted, self.ignored = counts
        self.method = method
        self.skipped = self.too_light = 0  # as in `Load`
        self._log, self._side, self._ids = log, names.side, list(names.ids)

    def entered(self, *, alpha: int, beta: int) -> Members:
        """The vertices that are in the (α,β)-core now, and were not before, sorted."""
        return self._crossed(alpha, beta, 1)

    def left(self, *, alpha: int, beta: int) -> Members:
        """The vertices that were in the (α,β)-core before, and are not now, sorted."""
        return self._crossed(alpha, beta, -1)

    def _crossed(self, alpha: int, beta: int, way: int) -> Members:
        slot, floor = slot_of(*require_pair(alpha, beta))
        _, vertex, old, new = self._log[self._log[:, 0] == slot].T
        vertices, which = np.unique(vertex, return_inverse=True)
        net = np.bincount(which, (new >= floor).astype(int) - (old >= floor), len(vertices))
        found = vertices[net == way]
        return Members(*(np.sort(self._ids[s][found[self._side[found] == s]]) for s in (0, 1)))

    def __repr__(self) -> str:
        return (
            f"<Update: {self.inserted:,} inserted, {self.removed:,} removed, "
            f"{self.reweighted:,} reweighted, {self.ignored:,} ignored, by {self.method}>"
        )


@dataclass(frozen=True)
class Load:
    """What a load stored."""

    edges: int
    upper: int
    lower: int
    degeneracy: int
    duplicates: int  # rows that were merged into another
    columns: dict[str, str]  # role → the source's column that was taken for it
    skipped: int = 0  # rows with no ID or weight, which `missing="skip"` left out
    too_light: int = 0  # rows that `min_weight` left out


@dataclass(frozen=True)
class Verification:
    """True if the stored index equals a fresh build."""

    differences: tuple[str, ...]  # the first few

    @property
    def ok(self) -> bool:
        return not self.differences

    def __bool__(self) -> bool:
        return self.ok
