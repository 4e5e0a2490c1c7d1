-- Lists the checks that a stored row may no longer pass, or not while other tables are empty: those that read the clock
-- or call a user's function. They are dropped while the rows load. An inherited check is dropped and added together
-- with its parent's.
SELECT format('%I on %s', conname, target) AS title,
  format('ALTER %s DROP CONSTRAINT IF EXISTS %I;', target, conname) AS removal,
  format(E'ALTER %s ADD CONSTRAINT %I %s NOT VALID;\nALTER %1$s VALIDATE CONSTRAINT %2$I;',
    target, conname, pg_get_constraintdef(c.oid))
  || coalesce(format(E'\nCOMMENT ON CONSTRAINT %I ON %s IS ', conname, regexp_replace(target, '^TABLE ', ''))
    || quote_literal(obj_description(c.oid, 'pg_constraint')) || ';', '') AS addition
FROM pg_constraint AS c JOIN pg_namespace AS n ON n.oid = connamespace,
  coalesce('TABLE ' || nullif(conrelid, 0)::regclass, 'DOMAIN ' || contypid::regtype) AS target
WHERE contype = 'c' AND convalidated AND coninhcount = 0 AND nspname !~ '^pg_' AND nspname <> 'information_schema'
  AND NOT EXISTS (SELECT FROM pg_depend WHERE objid IN (conrelid, contypid) AND deptype = 'e')
  -- The server cannot validate a domain that lies inside an array, a composite type or a range.
  AND (contypid = 0 OR NOT EXISTS (
    SELECT FROM pg_attribute JOIN pg_class AS r ON r.oid = attrelid JOIN pg_type AS t ON t.oid = atttypid
    WHERE typelem = contypid OR (relkind = 'c' AND atttypid = contypid)
    UNION ALL
    SELECT FROM pg_range WHERE rngsubtype = contypid))
  AND (conbin LIKE '%{SQLVALUEFUNCTION %' OR EXISTS (
    SELECT FROM regexp_matches(conbin, ':(?:op)?funcid (\d+)', 'g') AS call JOIN pg_proc AS p ON p.oid = call[1]::oid
    WHERE provolatile <> 'i' OR pronamespace <> 'pg_catalog'::regnamespace))
ORDER BY target, conname
