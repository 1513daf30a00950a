-- Where each edge's time came from, and when edges were removed.

-- `origin` is 0 for the time of a load, 1 for that of a change, and 2 if the user gave the time.
-- It is NULL for an edge that an earlier format wrote, until that edge is written again.
ALTER TABLE {schema}._edges ADD COLUMN origin UTINYINT;
CREATE TABLE {schema}._old_times AS {old_times};

-- A moment is four times the microseconds since 1970, plus the origin.
-- These are the removals that had a given time. An edge goes by a digest of its IDs.
CREATE TABLE {schema}._removals (digest BIGINT, moment BIGINT);

-- The rows that a job left out, for a missing value or for `min_weight`.
ALTER TABLE {schema}._job_runs ADD COLUMN skipped BIGINT DEFAULT 0;
ALTER TABLE {schema}._job_runs ADD COLUMN too_light BIGINT DEFAULT 0;
CREATE OR REPLACE VIEW {schema}.job_runs AS FROM _job_runs;

-- Earlier formats could refresh rankings in part and still call them current, and dated rings
-- by the time of their load.
UPDATE {schema}._materialized SET stamp = NULL;

-- Earlier formats filled in a missing time from the clock, to the microsecond. So a time was given
-- if it is a whole second, or is from before the graph was created. A load comes before all changes,
-- so it has the earliest of the other times, and gave that to more than one edge.

-- define old_times
SELECT created, (
    SELECT if(count(*) > 1, time, NULL) FROM {schema}._edges WHERE NOT {was_given}
    GROUP BY time ORDER BY time ASC LIMIT 1
) AS loaded
FROM (SELECT min(applied) AS created FROM {schema}._bicore_migrations)

-- define was_given
(time < created OR epoch_us(time) % 1000000 = 0)

-- define old_origin
CASE WHEN {was_given} THEN 2 WHEN time = loaded THEN 0 ELSE 1 END

-- This reads a file that cannot be migrated, because it is open read-only.
-- define dated_edges_of_an_old_format
SELECT upper, lower, weight, time, 4 * epoch_us(time) + {old_origin} AS moment
FROM {schema}._edges, ({old_times})
