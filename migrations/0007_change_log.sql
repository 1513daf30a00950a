-- A commit appends one row to `_log`, and the views and macros read the tables through that log.
-- From time to time the log is *folded* into the tables, which leaves one empty row in it.

{log_table};
INSERT INTO {schema}._log (base, part, size, version, stamp)
SELECT -1, 0, 0, version, stamp FROM {schema}._header;

DROP TABLE {schema}._header;
CREATE VIEW {schema}._header AS
SELECT max(version) AS version, arg_max(stamp, size) AS stamp, max(size) AS log_size FROM _log;

-- A writer who may have rivals first updates this row, so that they conflict before any work.
CREATE TABLE {schema}._claims AS SELECT 0::BIGINT AS claims;

-- What the log says last of each edge, and of each offset.

CREATE VIEW {schema}._logged_edges AS
SELECT upper, lower, arg_max(weight, size) AS weight, arg_max(moment, size) AS moment
FROM (
    SELECT size, unnest(upper) AS upper, unnest(lower) AS lower, unnest(weight) AS weight,
        unnest(moment) AS moment
    FROM _log
)
GROUP BY upper, lower;

CREATE VIEW {schema}._logged_offsets AS
SELECT slot, key, arg_max(value, size) AS value
FROM (SELECT size, unnest(slot) AS slot, unnest(key) AS key, unnest(value) AS value FROM _log)
GROUP BY slot, key;

-- The tables as they would be after a fold.

CREATE VIEW {schema}._current_edges AS
FROM _edges ANTI JOIN _logged_edges USING (upper, lower)
UNION ALL
SELECT upper, lower, weight, make_timestamp(moment >> 2), (moment & 3)::UTINYINT
FROM _logged_edges WHERE NOT isnan(weight);

-- A row for each vertex that has had an edge since the last fold, with the offsets that it had then.
CREATE VIEW {schema}._known_upper AS
WITH folded AS NOT MATERIALIZED (FROM _upper),
entered AS (SELECT DISTINCT unnest(upper_key) AS key, unnest(upper_id) AS id FROM _log)
{known};

CREATE VIEW {schema}._known_lower AS
WITH folded AS NOT MATERIALIZED (FROM _lower),
entered AS (SELECT DISTINCT unnest(lower_key) AS key, unnest(lower_id) AS id FROM _log)
{known};

CREATE VIEW {schema}._current_upper AS WITH known AS (FROM _known_upper) {current};

CREATE VIEW {schema}._current_lower AS WITH known AS (FROM _known_lower) {current};

CREATE OR REPLACE VIEW {schema}.edges AS
SELECT u.id AS upper, l.id AS lower, e.weight, e.time
FROM _current_edges e JOIN _known_upper u ON u.key = e.upper JOIN _known_lower l ON l.key = e.lower;

CREATE OR REPLACE VIEW {schema}.vertices AS
SELECT 'upper' AS side, id AS vertex, core_number, alpha_offsets, beta_offsets FROM _current_upper
UNION ALL
SELECT 'lower', id, core_number, alpha_offsets, beta_offsets FROM _current_lower;

CREATE OR REPLACE VIEW {schema}.i_delta AS
WITH level_edges AS NOT MATERIALIZED (
    SELECT u.id AS upper, l.id AS lower, e.weight, least(u.core_number, l.core_number) AS depth,
        unnest(range(1, depth + 1))::INTEGER AS level,
        unnest(u.alpha_offsets[:depth]) AS upper_alpha, unnest(u.beta_offsets[:depth]) AS upper_beta,
        unnest(l.alpha_offsets[:depth]) AS lower_alpha, unnest(l.beta_offsets[:depth]) AS lower_beta
    FROM _current_edges e
    JOIN _current_upper u ON u.key = e.upper JOIN _current_lower l ON l.key = e.lower
)
SELECT 'alpha' AS part, level, 'upper' AS side, upper AS vertex, lower AS neighbor, weight,
    lower_alpha AS neighbor_offset
FROM level_edges
UNION ALL
SELECT 'alpha', level, 'lower', lower, upper, weight, upper_alpha FROM level_edges
UNION ALL
SELECT 'beta', level, 'upper', upper, lower, weight, lower_beta FROM level_edges
WHERE lower_beta > level
UNION ALL
SELECT 'beta', level, 'lower', lower, upper, weight, upper_beta FROM level_edges
WHERE upper_beta > level;

-- A macro cannot learn which catalog it lies in, and knows its own graph by the token. Snapshots of
-- earlier formats have this graph's token, so it gets a new one. A copy of the file has the same
-- token too, so a macro answers only while one attached database has it, apart from a snapshot that
-- is being written.
CREATE OR REPLACE VIEW {schema}._token AS SELECT {token} AS token;

-- define given
_given g, query_table({here} || '_token') t
WHERE CASE
    WHEN t.token != {token}
    THEN error('this graph is in an attached database; USE that database first')
    WHEN (SELECT count(*) FROM duckdb_views() v
        WHERE v.view_name = '_token' AND contains(v.sql, ' {token} ')
            AND v.database_name != '_bicore_copy') > 1
    THEN error('a macro cannot tell this database from an attached copy of its file; '
        'detach one of them, or make the copy with snapshot')
    ELSE true END

-- The macros are those of 0002 and 0005, but for the pieces `given`, `core` and `named`.

CREATE OR REPLACE MACRO {schema}.significance(alpha, beta, stale := false) AS TABLE
WITH _given AS (SELECT {pair}, stale::BOOLEAN AS _stale),
_asked AS MATERIALIZED (SELECT {checked_pair}, g._stale FROM {given}),
{tracked}
SELECT f.side, f.vertex, f.significance, f.community
FROM query_table({here} || '_forest_vertices') f JOIN _pair q ON f.alpha = q.a AND f.beta = q.b;

CREATE OR REPLACE MACRO {schema}.core(alpha, beta) AS TABLE
WITH _given AS (SELECT {pair}),
_asked AS MATERIALIZED (SELECT {checked_pair} FROM {given}),
{core}
SELECT e.upper, e.lower, e.weight FROM _core e;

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

-- `base` is the stamp of the version that a transaction began from, and `part` counts its rows. So
-- the key makes two writers of one version conflict. `size` is the cost of reading the log up to
-- this row, and gives the rows their order. Then come three groups of lists: the changed edges, with
-- the weight NaN for a removal; the offsets that moved, by slot; and the vertices that got their
-- first edge. Slot 0 has the core numbers, and slots 2τ−1 and 2τ the α- and β-offsets of level τ.
-- define log_table
CREATE OR REPLACE TABLE {schema}._log (
    base BIGINT, part BIGINT, size BIGINT, version BIGINT, stamp BIGINT,
    upper INTEGER[], lower INTEGER[], weight DOUBLE[], moment BIGINT[],
    slot INTEGER[], key INTEGER[], value INTEGER[],
    upper_key INTEGER[], upper_id VARCHAR[], lower_key INTEGER[], lower_id VARCHAR[],
    PRIMARY KEY (base, part)
)

-- define known
FROM folded
UNION ALL
SELECT key, cast_to_type(id, (SELECT id FROM folded LIMIT 0)), 0, [], []
FROM entered ANTI JOIN folded USING (key)

-- define current
SELECT key, id, coalesce(c.value, core_number) AS core_number,
    if(m.slots IS NULL, alpha_offsets, [
        coalesce(m.offsets[list_position(m.slots, 2 * level - 1)], alpha_offsets[level])
        FOR level IN range(1, coalesce(c.value, core_number) + 1)
    ]) AS alpha_offsets,
    if(m.slots IS NULL, beta_offsets, [
        coalesce(m.offsets[list_position(m.slots, 2 * level)], beta_offsets[level])
        FOR level IN range(1, coalesce(c.value, core_number) + 1)
    ]) AS beta_offsets
FROM known
LEFT JOIN (SELECT key, value FROM _logged_offsets WHERE slot = 0) c USING (key)
LEFT JOIN (
    SELECT key, list(slot) AS slots, list(value) AS offsets FROM _logged_offsets GROUP BY key
) m USING (key)
WHERE c.value IS DISTINCT FROM 0

-- `core` joins the bare tables, and not the views above. Over those, DuckDB takes the vertices for
-- more than the edges, and then reads every edge.
-- define core
_moved AS MATERIALIZED (
    SELECT m.key, arg_max(m.value, m.size) >= any_value(greatest(q.a, q.b)) AS is_in_core
    FROM (
        SELECT r.size, unnest(r.slot) AS slot, unnest(r.key) AS key, unnest(r.value) AS value
        FROM query_table({here} || '_log') r
    ) m JOIN _asked q ON m.slot = if(q.a <= q.b, 2::BIGINT * q.a - 1, 2::BIGINT * q.b)
    GROUP BY m.key
),
_uppers AS MATERIALIZED (
    WITH folded AS NOT MATERIALIZED (FROM query_table({here} || '_upper')),
    entered AS (
        SELECT unnest(r.upper_key) AS key, unnest(r.upper_id) AS id
        FROM query_table({here} || '_log') r
    )
    {side_in_core}
),
_lowers AS MATERIALIZED (
    WITH folded AS NOT MATERIALIZED (FROM query_table({here} || '_lower')),
    entered AS (
        SELECT unnest(r.lower_key) AS key, unnest(r.lower_id) AS id
        FROM query_table({here} || '_log') r
    )
    {side_in_core}
),
_core AS (
    SELECT e.upper AS u, e.lower AS l, u.id AS upper, l.id AS lower, e.weight
    FROM query_table({here} || '_edges') e
    JOIN _uppers u ON u.key = e.upper JOIN _lowers l ON l.key = e.lower
    ANTI JOIN query_table({here} || '_logged_edges') n ON n.upper = e.upper AND n.lower = e.lower
    UNION ALL
    SELECT e.upper, e.lower, u.id, l.id, e.weight
    FROM query_table({here} || '_logged_edges') e
    JOIN _uppers u ON u.key = e.upper JOIN _lowers l ON l.key = e.lower
    WHERE NOT isnan(e.weight)
)

-- define side_in_core
SELECT v.key, v.id FROM folded v ANTI JOIN _moved m ON m.key = v.key {in_core}
UNION ALL
SELECT v.key, v.id FROM folded v JOIN _moved m ON m.key = v.key AND m.is_in_core
UNION
SELECT v.key, cast_to_type(v.id, (SELECT f.id FROM folded f LIMIT 0))
FROM entered v JOIN _moved m ON m.key = v.key AND m.is_in_core

-- define named
SELECT v.key FROM (
    SELECT v.key FROM query_table({here} || '_known_upper') v
    JOIN _asked n ON n.s = 'upper' AND {is_vertex}
    UNION ALL
    SELECT v.key FROM query_table({here} || '_known_lower') v
    JOIN _asked n ON n.s = 'lower' AND {is_vertex}
) v
ANTI JOIN query_table({here} || '_logged_offsets') m ON m.key = v.key AND m.slot = 0 AND m.value = 0
