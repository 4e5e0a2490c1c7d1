-- Opens the two databases to which the load connects while it replaces another database.
SELECT CASE WHEN oid IS NULL THEN format('CREATE DATABASE %I TEMPLATE template0', name)
  ELSE format('ALTER DATABASE %I ALLOW_CONNECTIONS true', name) END
FROM unnest(ARRAY['postgres', 'template1']) AS name LEFT JOIN pg_database ON datname = name \gexec
