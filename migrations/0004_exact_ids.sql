-- A connection's `default_collation` must not make two IDs equal, so compare their bytes too.
-- The macros are those of 0002, whose other pieces still hold.

-- define is_vertex
v.id = try(cast_to_type(n.id, v.id)) AND try(cast_to_type(n.id, v.id))::VARCHAR = n.id
AND (typeof(v.id) != 'VARCHAR' OR encode(v.id::VARCHAR) = encode(n.id))

CREATE OR REPLACE MACRO {schema}.community(side, vertex, alpha, beta) AS TABLE
WITH RECURSIVE _given AS (SELECT {pair}, {vertex}),
_asked AS MATERIALIZED (SELECT {checked_pair}, {checked_vertex} FROM {given}),
{core},
_arcs AS MATERIALIZED (
    SELECT unnest([e.u, e.l]) AS tail, unnest([e.l, e.u]) AS head FROM _core e
),
_start AS MATERIALIZED (
    SELECT coalesce((SELECT min(v.key) FROM ({named}) v), {no_vertex}) AS key FROM _asked q
),
_reached AS (
    SELECT s.key FROM _start s
    UNION
    SELECT a.head FROM _reached r JOIN _arcs a ON a.tail = r.key
)
SELECT e.upper, e.lower, e.weight FROM _core e SEMI JOIN _reached r ON r.key = e.u;

CREATE OR REPLACE MACRO {schema}.significant_community(side, vertex, alpha, beta, stale := false) AS TABLE
WITH _given AS (SELECT {pair}, {vertex}, stale::BOOLEAN AS _stale),
_asked AS MATERIALIZED (SELECT {checked_pair}, {checked_vertex}, g._stale FROM {given}),
{tracked},
_slice AS MATERIALIZED (
    SELECT q.a, q.b, f.first,
        coalesce(f.stop, (SELECT min(0) FROM ({named}) v), {no_vertex}) AS stop
    FROM _pair q LEFT JOIN (
        SELECT v.first, v.stop
        FROM (SELECT *, f.vertex AS id FROM query_table({here} || '_forest_vertices') f) v
        JOIN _asked n ON v.alpha = n.a AND v.beta = n.b AND v.side = n.s AND {is_vertex}
    ) f ON true
)
SELECT f.upper, f.lower, f.weight
FROM query_table({here} || '_forest_edges') f JOIN _slice q
    ON f.alpha = q.a AND f.beta = q.b AND f.position >= q.first AND f.position < q.stop;
