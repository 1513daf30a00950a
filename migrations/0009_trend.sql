-- The view `trending`, and two more options of stored rankings.

ALTER TABLE {schema}._materialized ADD COLUMN trend BOOLEAN DEFAULT true;
ALTER TABLE {schema}._materialized ADD COLUMN min_shared BIGINT DEFAULT 1;
-- Earlier formats recommended by another method, so their rows are not current.
UPDATE {schema}._materialized SET stamp = NULL WHERE kind = 'recommendations';

-- A user may have put a table with this name in the graph's schema. It stays.
-- Text is ordered by its bytes, whatever the connection's collation.
CREATE VIEW IF NOT EXISTS {schema}.trending AS
WITH dated AS NOT MATERIALIZED (
    SELECT upper, lower, 4 * epoch_us(time) + coalesce(origin, {old_origin}) AS moment
    FROM _current_edges, _old_times
),
{freshness},
scores AS (
    SELECT lower AS key, sum(freshness)::BIGINT::DOUBLE / max(unit) AS score FROM fresh GROUP BY lower
)
SELECT row_number() OVER (
        ORDER BY score DESC, if(typeof(id) = 'VARCHAR', encode(id::VARCHAR), NULL) ASC, id ASC
    )::INTEGER AS rank,
    id AS lower, score
FROM scores JOIN _known_lower USING (key)
ORDER BY rank ASC;

-- From the edges in `dated`, this makes `fresh`, which has each edge's freshness as a whole number
-- of which `unit` stands for 1. `bicore_db/search/trend.py` explains the arithmetic, and does the
-- same. `clock` has one row, which is NULL if there is no trend.
-- Only the newest 3.5% of the times need sorting, so in a large graph `times` lumps together all
-- that are older than a tenth of a sample.
-- define freshness
lump AS (
    SELECT if(count(*) > 2000, quantile_disc(moment, 0.9) - 1, NULL) AS lumped
    FROM dated WHERE hash(upper, lower) & 31 = 0 AND moment & 3 = 2
),
times AS MATERIALIZED (
    SELECT max(moment) >> 2 AS time,
        sum(count(*)) OVER (ORDER BY max(moment) DESC)::BIGINT AS last_rank
    FROM dated, lump WHERE moment & 3 = 2 GROUP BY greatest(moment, lumped)
),
ranks AS (
    SELECT max(last_rank) AS given, least(2 + given // 100, given) AS present_rank,
        least(present_rank + 1 + given // 40, given) AS earlier_rank
    FROM times
),
latest AS (
    SELECT max(time) AS present_time, present_rank, earlier_rank,
        greatest(earlier_rank, min(last_rank) + 1) AS older_rank
    FROM times, ranks WHERE last_rank >= present_rank GROUP BY present_rank, earlier_rank
),
span AS (
    SELECT present_time, present_time - greatest(1, (present_time - max(time))::HUGEINT
        * (earlier_rank - present_rank) // (older_rank - present_rank))::BIGINT AS earlier_time
    FROM times, latest WHERE last_rank >= older_rank
    GROUP BY present_time, present_rank, earlier_rank, older_rank
),
clock AS (
    SELECT max(bits) AS tick_bits, max(present_time) >> tick_bits AS present,
        present - (max(earlier_time) >> tick_bits) AS half_life
    FROM span, range(62) each_size(bits)
    WHERE bits = 0 OR (present_time >> bits) - (earlier_time >> bits) >= 8
),
fresh AS NOT MATERIALIZED (
    SELECT upper, lower, moment & 3 != 0 AS is_dated, coalesce(half_life << 25, 1) AS unit,
        greatest(present - (moment >> 2 >> tick_bits), 0) AS age,
        if(is_dated AND half_life NOT NULL,
            greatest(((2 * half_life - age % half_life) << 24) >> least(age // half_life, 62), 1), 1
        ) AS freshness
    FROM dated, clock
)
