-- Two rows claim one hash, and nothing says which is right. One of them holds it, as unreadable: the one that
-- had it before, if there is such a one.
CREATE TABLE twins AS
SELECT hash, min(row) AS first, max(row) AS last,
       coalesce(max((SELECT id FROM stored WHERE hash = source.hash AND id = source.id)), min(id)) AS holder
FROM source WHERE hash NOT NULL GROUP BY hash HAVING count(*) > 1;

UPDATE source SET
    problem = 'column `hash` is the same as in row ' || iif(row = first, last, first),
    record = iif(id = holder, record, NULL),
    hash = iif(id = holder, source.hash, NULL)
FROM twins WHERE twins.hash = source.hash;

-- A key that was made in the store is taken over only where the row is plainly the same key, of the same tenant.
UPDATE source SET problem = 'column `id` is that of another key, which was made in the store', record = NULL, hash = NULL
WHERE kind = 'keys' AND EXISTS (
    SELECT 1 FROM stored WHERE kind = 'keys' AND id = source.id AND state IS NULL AND hash IS NOT source.hash
);

UPDATE source SET problem = coalesce(problem, 'column `hash` is that of another tenant''s key in the store'), record = NULL, hash = NULL
WHERE EXISTS (
    SELECT 1 FROM stored WHERE hash = source.hash AND state IS NULL
    AND (source.problem NOT NULL OR stored.record ->> 'tenant' <> source.record ->> 'tenant')
);
