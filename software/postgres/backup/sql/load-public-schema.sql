-- Gives the public schema the owner and the privileges that it had up to version 14.
SELECT 'ALTER SCHEMA public OWNER TO postgres', 'GRANT ALL ON SCHEMA public TO PUBLIC'
  FROM pg_catalog.pg_namespace WHERE nspname = 'public' \gexec
