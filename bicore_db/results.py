"""The objects that calls return. None of them changes when the graph does."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from bicore_db.errors import import_optional
from bicore_db.types import Ranking
from bicore_db.util import arrow
from bicore_db.util.arguments import Pair, require_pair, slot_of
from bicore_db.util.rows import SIDES, Edges, Vertex, is_text, parse_integer

if TYPE_CHECKING:
    import networkx
    import pandas
    import pyarrow
    import scipy.sparse

_NOTEBOOK_ROWS = 10


class Members(NamedTuple):
    """The IDs of some vertices, as an array for each side."""

    upper: np.ndarray
    lower: np.ndarray


class Subgraph:
    """A core or a community. Its length is its number of edges, so an empty one is false.

    The text of an empty one says why it is empty, and what would work instead.

    Attributes
    ----------
    edges : Edges
        The read-only arrays `upper`, `lower` and `weight`, in no promised order.
    alpha, beta : int or None
        The pair (α,β) that it satisfies, if it comes from a search at a pair or at a size.
    closest : Members or None
        For a closest community, its `upper` and `lower` IDs, closest first.

    Examples
    --------
    >>> import bicore_db
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> found = graph.core(2, 2)
    >>> found
    <Subgraph: 2 upper × 2 lower, 4 edges, significance 4>
    >>> found.lower.tolist()
    ['a', 'b']
    """

    alpha: int | None = None
    beta: int | None = None
    closest: Members | None = None

    def __init__(
        self, edges: Edges, upper: np.ndarray, lower: np.ndarray, advice: str = ""
    ) -> None:
        self.edges = read_only(edges)
        self._members = Members(upper, lower)
        self._advice = advice

    @cached_property
    def upper(self) -> np.ndarray:
        """The distinct upper IDs, sorted."""
        return np.sort(self._members.upper)

    @cached_property
    def lower(self) -> np.ndarray:
        """The distinct lower IDs, sorted."""
        return np.sort(self._members.lower)

    @cached_property
    def significance(self) -> float | None:
        """The least weight, or None if there is no edge."""
        return float(self.edges.weight.min()) if len(self) else None

    def __len__(self) -> int:
        return len(self.edges.weight)

    def __repr__(self) -> str:
        return f"<Subgraph: {describe(self)}>"

    def _repr_html_(self) -> str:
        import html

        def row(tag: str, values: Iterable[object]) -> str:
            cells = (f"<{tag}>{html.escape(printable(value))}</{tag}>" for value in values)
            return f"<tr>{''.join(cells)}</tr>"

        heaviest = np.argsort(-self.edges.weight, kind="stable")[:_NOTEBOOK_ROWS]
        rows = [row("th", Edges._fields)]
        rows += [row("td", (column[edge] for column in self.edges)) for edge in heaviest]
        if len(self) > _NOTEBOOK_ROWS:
            rows.append(row("td", ["…"] * 3))
        # The classes keep a notebook from reading an ID between dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>Subgraph: {html.escape(describe(self))}</p><table>{''.join(rows)}</table></div>"
        )

    def to_pandas(self) -> pandas.DataFrame:
        """Convert the edges to a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each edge, with the columns `upper`, `lower` and `weight`.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.core(2, 2).to_pandas().shape
        (4, 3)
        """
        return import_optional("pandas", "to_pandas").DataFrame(self.edges._asdict())

    def to_arrow(self) -> pyarrow.Table:
        """Convert the edges to an Arrow table.

        Returns
        -------
        pyarrow.Table
            A row for each edge, with the columns `upper`, `lower` and `weight`.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.core(2, 2).to_arrow().column_names
        ['upper', 'lower', 'weight']
        """
        return arrow.table(**self.edges._asdict())

    def to_networkx(self) -> networkx.Graph:
        """Convert the subgraph to a NetworkX graph.

        Returns
        -------
        networkx.Graph
            Its nodes are `("upper", id)` and `("lower", id)`, as one ID can be on both sides. Their
            attribute `bipartite` is 0 for upper and 1 for lower. Edges have a `weight`.

        Raises
        ------
        ImportError
            If NetworkX is not installed.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.core(2, 2).to_networkx()["upper", 1]["lower", "a"]
        {'weight': 5.0}
        """
        graph = import_optional("networkx", "to_networkx").Graph()
        for side, ids in enumerate((self.upper, self.lower)):
            graph.add_nodes_from(((SIDES[side], member) for member in ids.tolist()), bipartite=side)
        edges = zip(*(column.tolist() for column in self.edges), strict=True)
        graph.add_weighted_edges_from((("upper", u), ("lower", v), w) for u, v, w in edges)
        return graph

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Convert the subgraph to a sparse matrix of its weights.

        Returns
        -------
        scipy.sparse.csr_array
            Row `i` is the vertex `upper[i]`, and column `j` is the vertex `lower[j]`.

        Raises
        ------
        ImportError
            If SciPy is not installed.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.core(2, 2).to_scipy().toarray().tolist()
        [[5.0, 4.0], [4.0, 5.0]]
        """
        sparse = import_optional("scipy.sparse", "to_scipy")
        cells = end_positions(self, 0), end_positions(self, 1)
        shape = len(self.upper), len(self.lower)
        return sparse.csr_array((self.edges.weight, cells), shape=shape)


class _VertexIds(Protocol):
    """Vertex `x` is on the side `side[x]`, and has the ID `ids[side[x]][x]`."""

    side: np.ndarray
    ids: list[np.ndarray]


class Update:
    """What a change did. Each row of a batch is counted once, by what it did at its turn.

    Attributes
    ----------
    inserted, removed, reweighted, ignored : int
        The numbers of changes of each kind. `sync` counts only the edges that differed, and counts
        a new time alone as `reweighted`. An `add` that comes to 0 is a removal. A change is
        `ignored` if it removes an absent edge, or is skipped for being late.
    skipped, too_light : int
        The rows that `missing="skip"` and `min_weight` left out.
    method : str
        The method of repair that was asked for, or under "auto" the one that served most levels.

    Examples
    --------
    >>> import bicore_db
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> update = graph.apply([("insert", 3, "a", 4), ("remove", 3, "c")])
    >>> update.inserted, update.ignored
    (1, 1)
    """

    def __init__(
        self,
        counts: Sequence[int],
        method: str,
        offset_log: np.ndarray,
        vertices: _VertexIds,
    ) -> None:
        self.inserted, self.removed, self.reweighted, self.ignored = counts[:4]
        self.too_light, self.skipped = counts[4:]
        self.method = method
        self._offset_log = offset_log  # rows of (slot, vertex, old offset, new offset)
        self._side = vertices.side
        self._ids = list(vertices.ids)

    def entered(self, *, alpha: int, beta: int) -> Members:
        """List the vertices that are in the (α,β)-core now, and were not before the change.

        Parameters
        ----------
        alpha, beta : int
            The least degree of an upper and of a lower vertex in the core.

        Returns
        -------
        Members
            The sorted arrays of IDs `upper` and `lower`.

        Raises
        ------
        ValueError
            If `alpha` or `beta` is not a whole number of at least 1.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.insert(3, "a").entered(alpha=2, beta=2).upper.tolist()
        [3]
        """
        return self._crossed(require_pair(alpha, beta), direction=1)

    def left(self, *, alpha: int, beta: int) -> Members:
        """List the vertices that were in the (α,β)-core before the change, and are not now.

        Parameters
        ----------
        alpha, beta : int
            The least degree of an upper and of a lower vertex in the core.

        Returns
        -------
        Members
            The sorted arrays of IDs `upper` and `lower`.

        Raises
        ------
        ValueError
            If `alpha` or `beta` is not a whole number of at least 1.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.remove(1, "a").left(alpha=2, beta=2).upper.tolist()
        [1, 2]
        """
        return self._crossed(require_pair(alpha, beta), direction=-1)

    def _crossed(self, pair: Pair, direction: int) -> Members:
        """A vertex may cross a core's border several times in one change, so sum its steps."""
        slot, floor = slot_of(*pair)
        _, vertex, old, new = self._offset_log[self._offset_log[:, 0] == slot].T
        vertices, position = np.unique(vertex, return_inverse=True)
        steps = (new >= floor).astype(int) - (old >= floor)
        crossed = vertices[np.bincount(position, steps, len(vertices)) == direction]
        sides = self._side[crossed]
        return Members(*(np.sort(self._ids[side][crossed[sides == side]]) for side in (0, 1)))

    def __repr__(self) -> str:
        return (
            f"<Update: {self.inserted:,} inserted, {self.removed:,} removed, "
            f"{self.reweighted:,} reweighted, {self.ignored:,} ignored, by {self.method}>"
        )


@dataclass(frozen=True)
class Load:
    """What `Graph.load` stored.

    Attributes
    ----------
    edges, upper, lower : int
        The numbers of edges, and of vertices on each side.
    degeneracy : int
        δ, the largest τ for which the (τ,τ)-core is not empty.
    duplicates : int
        The rows that were merged into another row of the same edge.
    columns : dict of str to str
        For each role, such as "upper", the source's column that was taken for it. If "time" is a
        column of clocks, "date" is that of their dates.
    skipped, too_light : int
        The rows that `missing="skip"` and `min_weight` left out.
    merged : str
        The rule by which repeated rows were merged, such as "sum" or "latest".
    cancelled : int
        The rows that were left out because their edge's quantity came to 0.
    """

    edges: int
    upper: int
    lower: int
    degeneracy: int
    duplicates: int
    columns: dict[str, str]
    skipped: int = 0
    too_light: int = 0
    merged: str = "last"
    cancelled: int = 0


@dataclass(frozen=True)
class Verification:
    """What `Graph.verify` found. It is true if the stored index equals a fresh build.

    Attributes
    ----------
    differences : tuple of str
        A description of each of the first 20 differences.
    """

    differences: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether there is no difference."""
        return not self.differences

    def __bool__(self) -> bool:
        return self.ok


# The functions below are for the package's own use. As methods, they would be public.


def read_only(edges: Edges) -> Edges:
    """Results share their arrays with the cache, so nobody may write to them."""
    for column in edges:
        column.flags.writeable = False
    return edges


def empty_subgraph(ids_like: Sequence[np.ndarray], advice: str) -> Subgraph:
    """Return an empty answer that says why. Its IDs have the types of the first two arrays."""
    upper, lower = (ids[:0].copy() for ids in ids_like[:2])
    return Subgraph(Edges(upper, lower, np.zeros(0)), upper, lower, advice)


def with_pair(subgraph: Subgraph, pair: Pair, ranked: bool = False) -> Subgraph:
    """Note the pair that a subgraph satisfies, and whether its members came closest first."""
    subgraph.alpha, subgraph.beta = pair
    subgraph.closest = subgraph._members if ranked else None
    return subgraph


def advice_of(subgraph: Subgraph) -> str:
    return subgraph._advice


def describe(subgraph: Subgraph) -> str:
    if not subgraph:
        return f"empty; {subgraph._advice}" if subgraph._advice else "empty"
    upper, lower = map(len, subgraph._members)
    pair = f", alpha {subgraph.alpha}, beta {subgraph.beta}" if subgraph.closest else ""
    return (
        f"{upper:,} upper × {lower:,} lower, {len(subgraph):,} edges, "
        f"significance {subgraph.significance:zg}{pair}"
    )


def printable(value: object) -> str:
    """Return an ID with its control characters spelled out, for a terminal or a picture."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value))


def rank_by_score(sorted_ids: np.ndarray, scores: np.ndarray, top: slice) -> Ranking:
    order = np.argsort(-scores, kind="stable")[top]
    return list(zip(sorted_ids[order].tolist(), scores[order].tolist(), strict=True))


def member_ids(subgraph: Subgraph, side: int) -> np.ndarray:
    return subgraph.lower if side else subgraph.upper


def end_positions(subgraph: Subgraph, side: int) -> np.ndarray:
    """Return, for each edge, the position of its end among the sorted IDs of one side."""
    members, ends = member_ids(subgraph, side), subgraph.edges[side]
    if not is_text(members):
        return members.searchsorted(ends)
    position = {member: i for i, member in enumerate(members.tolist())}
    return np.fromiter(map(position.__getitem__, ends.tolist()), np.int64, len(ends))


def member_position(subgraph: Subgraph, vertex: Vertex) -> int:
    """Return a vertex's position among the sorted IDs of its side, or -1 if it is no member."""
    members = member_ids(subgraph, vertex.side)
    wanted = str(vertex.id) if is_text(members) else parse_integer(str(vertex.id))
    if wanted is None:
        return -1
    matches = np.flatnonzero(members == np.array([wanted], members.dtype))
    return int(matches[0]) if len(matches) else -1
