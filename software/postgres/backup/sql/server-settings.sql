-- Lists the last value of each setting in the configuration files. initdb takes some settings, such as the time zone,
-- from its machine. The files beside the database belong to slapstack.
SELECT * FROM (
  SELECT DISTINCT ON (lower(name)) seqno, lower(name) AS name, setting AS value,
    sourcefile LIKE '%/postgresql.auto.conf' AS is_altered
  FROM pg_file_settings
  WHERE name IS NOT NULL AND sourcefile !~ '/(slapstack|streaming|quorum|upstream)\.conf$'
  ORDER BY lower(name), seqno DESC
) AS settings
WHERE is_altered OR name NOT IN ('dynamic_shared_memory_type', 'log_timezone')
ORDER BY seqno
