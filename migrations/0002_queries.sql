-- Queries in pure SQL, and the stored forests of tracked pairs.
--
-- A macro looks names up where it is called, and `bicore._edges` is ambiguous in a file called
-- bicore.duckdb. So {here} spells out the current catalog and the graph's schema, as text.
-- Arguments are pasted into a macro, where its own tables would capture the caller's column names.
-- So only `_given`, which has no FROM, names them. `_asked` checks them, and is materialized, so
-- it raises even where there are no rows to read.

-- `version` is the graph's version when the pair's forest was written.
CREATE TABLE {schema}._tracked (alpha BIGINT, beta BIGINT, version BIGINT);

-- A vertex's significant community is the edges of its pair from `first` up to `stop`.
-- Both tables hold IDs, so that an answer is a range scan, and outlives the edges.
CREATE TABLE {schema}._forest_edges (
    alpha BIGINT, beta BIGINT, position INTEGER, upper BIGINT, lower BIGINT, weight DOUBLE
);
CREATE TABLE {schema}._forest_vertices (
    alpha BIGINT, beta BIGINT, side VARCHAR, vertex BIGINT,
    significance DOUBLE, community BIGINT, first INTEGER, stop INTEGER
);

-- A macro cannot learn which catalog it lies in. By this it knows a graph that is not its own.
CREATE VIEW {schema}._token AS SELECT {token} AS token;

CREATE MACRO {schema}.core(alpha, beta) AS TABLE
WITH _given AS (SELECT {pair}),
_asked AS MATERIALIZED (SELECT {checked_pair} FROM {given}),
{core}
SELECT e.upper, e.lower, e.weight FROM _core e;

CREATE MACRO {schema}.community(side, vertex, alpha, beta) AS TABLE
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

CREATE MACRO {schema}.significance(alpha, beta, stale := false) AS TABLE
WITH _given AS (SELECT {pair}, stale::BOOLEAN AS _stale),
_asked AS MATERIALIZED (SELECT {checked_pair}, g._stale FROM {given}),
{tracked}
SELECT f.side, f.vertex, f.significance, f.community
FROM query_table({here} || '_forest_vertices') f JOIN _pair q ON f.alpha = q.a AND f.beta = q.b;

CREATE MACRO {schema}.significant_community(side, vertex, alpha, beta, stale := false) AS TABLE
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

-- The pieces that the macros share. Each runs to the next blank line.

-- define pair
alpha::VARCHAR AS _alpha, beta::VARCHAR AS _beta

-- Some clients send every number as a float.
-- define vertex
side::VARCHAR AS _side,
CASE WHEN typeof(vertex) = 'VARCHAR' THEN vertex::VARCHAR
    ELSE regexp_replace(vertex::VARCHAR, '[.]0+$', '') END AS _vertex

-- define given
_given g, query_table({here} || '_token') t
WHERE CASE WHEN t.token = {token} THEN true
    ELSE error('this graph is in an attached database; USE that database first') END

-- As in Python, all values above the largest possible degree are alike.
-- define checked_pair
CASE WHEN try_cast(g._alpha AS DOUBLE) >= 1 AND try_cast(g._alpha AS DOUBLE) % 1 = 0
    THEN least(g._alpha::DOUBLE, 2 ** 30 + 1)::INTEGER
    ELSE error('alpha must be a whole number ≥ 1, not ' || coalesce(g._alpha, 'NULL')) END AS a,
CASE WHEN try_cast(g._beta AS DOUBLE) >= 1 AND try_cast(g._beta AS DOUBLE) % 1 = 0
    THEN least(g._beta::DOUBLE, 2 ** 30 + 1)::INTEGER
    ELSE error('beta must be a whole number ≥ 1, not ' || coalesce(g._beta, 'NULL')) END AS b

-- define checked_vertex
CASE WHEN g._side IN ('upper', 'lower') THEN g._side
    ELSE error('side must be ''upper'' or ''lower'', not ' || coalesce(g._side, 'NULL')) END AS s,
g._vertex AS id

-- define core
_core AS (
    SELECT e.upper AS u, e.lower AS l, u.id AS upper, l.id AS lower, e.weight
    FROM query_table({here} || '_edges') e
    JOIN (SELECT v.key, v.id FROM query_table({here} || '_upper') v {in_core}) u ON u.key = e.upper
    JOIN (SELECT v.key, v.id FROM query_table({here} || '_lower') v {in_core}) l ON l.key = e.lower
)

-- define in_core
JOIN _asked q ON v.core_number >= least(q.a, q.b)
WHERE CASE WHEN q.a <= q.b THEN v.alpha_offsets[q.a] >= q.b ELSE v.beta_offsets[q.b] >= q.a END

-- define named
SELECT v.key FROM query_table({here} || '_upper') v JOIN _asked n ON n.s = 'upper' AND {is_vertex}
UNION ALL
SELECT v.key FROM query_table({here} || '_lower') v JOIN _asked n ON n.s = 'lower' AND {is_vertex}

-- define is_vertex
v.id = try(cast_to_type(n.id, v.id)) AND try(cast_to_type(n.id, v.id))::VARCHAR = n.id

-- define no_vertex
error(concat('the graph has no ', q.s, ' vertex ', coalesce(q.id, 'NULL')))::INTEGER

-- define tracked
_pair AS MATERIALIZED (
    SELECT q.* REPLACE (CASE
        WHEN t.version IS NULL THEN error(concat(
            'the pair (', q.a, ', ', q.b, ') is not tracked; call graph.track(', q.a, ', ', q.b,
            ') or run: bicore-db track DATABASE --alpha ', q.a, ' --beta ', q.b))
        WHEN q._stale OR t.version = h.version THEN q.a
        ELSE error(concat(
            'the answer for (', q.a, ', ', q.b, ') is older than the edges; call graph.refresh(), ',
            'run: bicore-db track DATABASE --refresh, or accept it with stale := true'))
        END AS a)
    FROM _asked q CROSS JOIN query_table({here} || '_header') h
    LEFT JOIN query_table({here} || '_tracked') t ON t.alpha = q.a AND t.beta = q.b
)
