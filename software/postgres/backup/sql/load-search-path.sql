-- The database's own path and the object's schema come first, and then all other schemas.
SELECT pg_catalog.set_config('search_path', 'pg_catalog, ' || {{first}} || ', public, '
  || pg_catalog.string_agg(pg_catalog.quote_ident(nspname::text), ', '::text ORDER BY nspname), false)
  FROM pg_catalog.pg_namespace WHERE nspname !~ '^pg_';
