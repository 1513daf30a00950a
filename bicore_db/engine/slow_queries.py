"""Answer a query by one of the paper's baselines. The caller is inside `reader.current()`."""

from bicore_db.baselines import basic, bicore
from bicore_db.engine.queries import reach
from bicore_db.engine.reader import Reader
from bicore_db.index.id_map import IdMap
from bicore_db.results import Subgraph
from bicore_db.search import answers, significant
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.rows import Vertex


def community(reader: Reader, vertex: Vertex, pair: Pair, method: str) -> Subgraph:
    index, cache, piece = reader.resident(), reader.cache, None
    names, x = index.names, index.number(vertex)
    if x >= 0 and method == "online":
        piece = bicore.online(index, x, *pair)
    elif x >= 0 and method == "bicore":
        slot, floor = slot_of(*pair)
        level = cache.made((slot, index.adjacency), lambda: bicore.BicoreLevel(index, slot))
        piece = level.community(x, floor)
    elif x >= 0:
        found = cache.made(method, lambda: basic.smaller(index, reader.threads))
        tau, floor = pair[:: -1 if found.part else 1]
        for level in found.levels[tau - 1 : tau]:
            if 0 <= (x := level.names.number(*vertex)) < (size := level.size(floor)):
                names, piece = level.names, level.piece(size, x)
    return answers.of_piece(names, piece) if piece else _outside(reader, names, vertex, pair)


def significant_community(reader: Reader, vertex: Vertex, pair: Pair) -> Subgraph:
    """SCS-Baseline: Expand, in the vertex's component of the whole graph."""
    index = reader.resident()
    if (x := index.number(vertex)) >= 0 and (piece := bicore.whole_component(index, x)):
        edges = significant.search(piece, *pair, "expand")
        if len(edges.weight):
            return answers.of_piece(index.names, piece, edges)
    return _outside(reader, index.names, vertex, pair)


def _outside(reader: Reader, names: IdMap, vertex: Vertex, pair: Pair) -> Subgraph:
    return answers.nothing(names.ids, reach(reader, vertex).advice(vertex, *pair))
