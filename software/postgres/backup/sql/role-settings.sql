SELECT datname AS database, split_part(setting, '=', 1) AS name, substring(setting FROM '=(.*)') AS value,
  CASE
    WHEN setrole = 0 AND setdatabase = 0 THEN 'ROLE ALL'
    WHEN setrole = 0 THEN format('DATABASE %I', datname)
    WHEN setdatabase = 0 THEN format('ROLE %s', setrole::regrole)
    ELSE format('ROLE %s IN DATABASE %I', setrole::regrole, datname)
  END AS target
FROM pg_db_role_setting LEFT JOIN pg_database AS d ON d.oid = setdatabase,
  unnest(setconfig) WITH ORDINALITY AS settings (setting, position)
ORDER BY target, position
