-- Queries in pure SQL, and the stored forests of tracked pairs.
--
-- A macro looks names up where it is called, and `bicore._edges` is ambiguous in a file called
-- bicore.duckdb. So {here} spells out the current catalog and the graph's schema, as text.
-- Each macro has a CTE that checks its arguments, and that every row of the answer depends on.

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

CREATE MACRO {schema}.core(alpha, beta) AS TABLE
WITH checked AS MATERIALIZED (SELECT {check_pair} AS ok),
u AS (SELECT v.key, v.id FROM query_table({here} || '_upper') v WHERE {in_core}),
l AS (SELECT v.key, v.id FROM query_table({here} || '_lower') v WHERE {in_core})
SELECT u.id AS upper, l.id AS lower, e.weight
FROM query_table({here} || '_edges') e JOIN u ON u.key = e.upper JOIN l ON l.key = e.lower
WHERE (SELECT ok FROM checked);

CREATE MACRO {schema}.community(side, vertex, alpha, beta) AS TABLE
WITH RECURSIVE named AS (
    SELECT v.key FROM query_table({here} || '_upper') v WHERE side = 'upper' AND {is_vertex}
    UNION ALL
    SELECT v.key FROM query_table({here} || '_lower') v WHERE side = 'lower' AND {is_vertex}
),
checked AS MATERIALIZED (
    SELECT CASE WHEN {check_pair} THEN CASE WHEN {check_side}
        THEN coalesce(min(named.key), {no_vertex}) END END AS key
    FROM named
),
u AS (SELECT v.key, v.id FROM query_table({here} || '_upper') v WHERE {in_core}),
l AS (SELECT v.key, v.id FROM query_table({here} || '_lower') v WHERE {in_core}),
core_edges AS MATERIALIZED (
    SELECT e.upper AS u, e.lower AS l, u.id AS upper, l.id AS lower, e.weight
    FROM query_table({here} || '_edges') e JOIN u ON u.key = e.upper JOIN l ON l.key = e.lower
),
arcs AS MATERIALIZED (
    SELECT e.u AS tail, e.l AS head FROM core_edges e UNION ALL SELECT e.l, e.u FROM core_edges e
),
reached AS (
    SELECT checked.key FROM checked
    UNION
    SELECT arcs.head FROM reached JOIN arcs ON arcs.tail = reached.key
)
SELECT e.upper, e.lower, e.weight FROM core_edges e SEMI JOIN reached ON reached.key = e.u;

CREATE MACRO {schema}.significance(alpha, beta, stale := false) AS TABLE
WITH checked AS MATERIALIZED ({check_tracked})
SELECT f.side, f.vertex, f.significance, f.community
FROM query_table({here} || '_forest_vertices') f
WHERE f.alpha = alpha AND f.beta = beta AND (SELECT ok FROM checked);

CREATE MACRO {schema}.significant_community(side, vertex, alpha, beta, stale := false) AS TABLE
WITH checked AS MATERIALIZED ({check_tracked}),
named AS (
    SELECT v.first, v.stop
    FROM (
        SELECT f.vertex AS id, f.first, f.stop FROM query_table({here} || '_forest_vertices') f
        WHERE f.alpha = alpha AND f.beta = beta AND f.side = side
    ) v
    WHERE {is_vertex}
    UNION ALL
    SELECT 0, 0 FROM query_table({here} || '_upper') v WHERE side = 'upper' AND {is_vertex}
    UNION ALL
    SELECT 0, 0 FROM query_table({here} || '_lower') v WHERE side = 'lower' AND {is_vertex}
),
slice AS MATERIALIZED (
    SELECT max(named.first) AS first,
        CASE WHEN (SELECT ok FROM checked) THEN CASE WHEN {check_side}
            THEN coalesce(max(named.stop), {no_vertex}) END END AS stop
    FROM named
)
SELECT f.upper, f.lower, f.weight
FROM query_table({here} || '_forest_edges') f
WHERE f.alpha = alpha AND f.beta = beta
    AND f.position >= (SELECT first FROM slice) AND f.position < (SELECT stop FROM slice);

-- The pieces that the macros share. Each runs to the next blank line.

-- define in_core
v.core_number >= least(alpha, beta) AND CASE WHEN alpha <= beta
    THEN v.alpha_offsets[try_cast(alpha AS INTEGER)] >= beta
    ELSE v.beta_offsets[try_cast(beta AS INTEGER)] >= alpha END

-- define is_vertex
v.id = try(cast_to_type(vertex::VARCHAR, v.id)) AND v.id::VARCHAR = vertex::VARCHAR

-- define no_vertex
error(concat('the graph has no ', side, ' vertex ', coalesce(vertex::VARCHAR, 'NULL')))::INTEGER

-- define check_side
CASE WHEN side IN ('upper', 'lower') THEN true
    ELSE error(concat('side must be ''upper'' or ''lower'', not ', side)) END

-- define check_pair
CASE WHEN alpha >= 1 AND beta >= 1 AND alpha % 1 = 0 AND beta % 1 = 0 THEN true
    ELSE error(concat('alpha and beta must be whole numbers of at least 1, not ',
        alpha, ' and ', beta)) END

-- define check_tracked
SELECT CASE
    WHEN NOT {check_pair} THEN false
    WHEN max(t.version) IS NULL THEN error(concat(
        'the pair (', alpha, ', ', beta, ') is not tracked; call graph.track(', alpha, ', ', beta,
        ') or run: bicore-db track DATABASE --alpha ', alpha, ' --beta ', beta))
    WHEN stale OR max(t.version) = max(h.version) THEN true
    ELSE error(concat(
        'the answer for (', alpha, ', ', beta, ') is older than the edges; call graph.refresh(), ',
        'run: bicore-db track DATABASE --refresh, or accept it with stale := true'))
    END AS ok
FROM query_table({here} || '_header') h
LEFT JOIN query_table({here} || '_tracked') t ON t.alpha = alpha AND t.beta = beta
