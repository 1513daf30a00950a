-- Rankings and rings that are stored for SQL. They hold IDs rather than keys, so they outlast a load
-- or a rebuild. A refresh gives their ID columns the types that the graph's IDs then have.

-- A row for each kind that is stored, with its options, and the header of the version that it was
-- last brought up to date with.
CREATE TABLE {schema}._materialized (
    kind VARCHAR, top BIGINT, dislike_below DOUBLE, version BIGINT, stamp BIGINT
);

CREATE TABLE {schema}._recommendations (
    upper BIGINT, rank INTEGER, lower BIGINT, score DOUBLE, version BIGINT
);
CREATE TABLE {schema}._similar_upper (
    vertex BIGINT, rank INTEGER, other BIGINT, score DOUBLE, version BIGINT
);
CREATE TABLE {schema}._similar_lower AS FROM {schema}._similar_upper;

-- A checksum of each vertex's edges as they were when its ranking was computed.
CREATE TABLE {schema}._recommendations_checksums (vertex BIGINT, checksum BIGINT);
CREATE TABLE {schema}._similar_upper_checksums AS FROM {schema}._recommendations_checksums;
CREATE TABLE {schema}._similar_lower_checksums AS FROM {schema}._recommendations_checksums;

-- `has_appeared` says whether a ring has had the event `appeared`.
CREATE TABLE {schema}._rings (
    ring BIGINT, rank INTEGER, score DOUBLE, weak BOOLEAN, reason VARCHAR,
    accounts BIGINT, items BIGINT, edges BIGINT, mean_weight DOUBLE,
    first_time TIMESTAMP, last_time TIMESTAMP, version BIGINT, has_appeared BOOLEAN
);
CREATE TABLE {schema}._ring_members (ring BIGINT, side VARCHAR, vertex BIGINT);
CREATE TABLE {schema}._ring_events (
    id BIGINT, time TIMESTAMP, version BIGINT, ring BIGINT, event VARCHAR, accounts BIGINT
);
-- The highest ID that a ring has ever had.
CREATE TABLE {schema}._last_ring AS SELECT 0::BIGINT AS id;

-- A user may have put a table with one of these names in the graph's schema. It stays.
CREATE VIEW IF NOT EXISTS {schema}.recommendations AS FROM _recommendations;
CREATE VIEW IF NOT EXISTS {schema}.similar_upper AS FROM _similar_upper;
CREATE VIEW IF NOT EXISTS {schema}.similar_lower AS FROM _similar_lower;
CREATE VIEW IF NOT EXISTS {schema}.rings AS SELECT * EXCLUDE (has_appeared) FROM _rings;
CREATE VIEW IF NOT EXISTS {schema}.ring_members AS FROM _ring_members;
CREATE VIEW IF NOT EXISTS {schema}.ring_events AS FROM _ring_events;

-- With `unknown := 'skip'`, an unknown vertex gives no rows, and so does not end a lateral join.
-- The macros are otherwise those of 0004.

-- define unknown
"unknown"::VARCHAR AS _unknown

-- define checked_unknown
CASE WHEN g._unknown IN ('error', 'skip') THEN g._unknown = 'skip'
    ELSE error('unknown must be ''error'' or ''skip'', not ' || coalesce(g._unknown, 'NULL'))
    END AS skips

-- define no_vertex
CASE WHEN NOT q.skips
    THEN error(concat('the graph has no ', q.s, ' vertex ', coalesce(q.id, 'NULL'),
        '; to get no rows for it, add unknown := ''skip''')) END::INTEGER

CREATE OR REPLACE MACRO {schema}.community(side, vertex, alpha, beta, unknown := 'error') AS TABLE
WITH RECURSIVE _given AS (SELECT {pair}, {vertex}, {unknown}),
_asked AS MATERIALIZED (SELECT {checked_pair}, {checked_vertex}, {checked_unknown} FROM {given}),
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

CREATE OR REPLACE MACRO {schema}.significant_community(
    side, vertex, alpha, beta, stale := false, unknown := 'error'
) AS TABLE
WITH _given AS (SELECT {pair}, {vertex}, {unknown}, stale::BOOLEAN AS _stale),
_asked AS MATERIALIZED (SELECT {checked_pair}, {checked_vertex}, {checked_unknown}, g._stale FROM {given}),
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
