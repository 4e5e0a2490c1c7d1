-- Lists what the server has and a dump cannot carry.
SELECT format('The tablespace %I is not kept: its tables are restored with all others. Move them again if you need it.',
  spcname) AS text
FROM pg_tablespace WHERE spcname !~ '^pg_'
UNION ALL
SELECT format('The replication slot %I is not kept. After a takeover or a switchover, make it again and start its '
  'consumer afresh.', slot_name)
FROM pg_replication_slots WHERE NOT temporary
UNION ALL
SELECT format('The prepared transaction %L is not kept, nor are its changes. Commit it or roll it back.', gid)
FROM pg_prepared_xacts
UNION ALL
SELECT format('The subscription %I is restored disabled, without its position. After a takeover or a switchover, enable '
  'and refresh it.', subname)
FROM pg_subscription WHERE subenabled
UNION ALL
SELECT format('The security label of the database %I is not kept. Set it again after a restore.', datname)
FROM pg_shseclabel JOIN pg_database AS d ON d.oid = objoid AND classoid = 'pg_database'::regclass
UNION ALL
SELECT 'The changes to pg_hba.conf are not kept. Make them again after a takeover, a switchover or a clone.'
WHERE ARRAY(SELECT concat_ws(' ', type, database, user_name, address, auth_method) FROM pg_hba_file_rules
    WHERE 'map=slapstack-followers' <> ALL (coalesce(options, '{}')))
  <> ARRAY['local {all} {all} trust', 'host {all} {all} all scram-sha-256']
UNION ALL
-- engine.sh leaves a comment line for each setting with which the server did not start.
SELECT format('The server setting %s is neither in use nor kept, since the server did not start with it. Correct it '
  'with ALTER SYSTEM, or RESET it.', refused[1])
FROM regexp_matches(pg_read_file('postgresql.auto.conf', 0, 1000000, true), '^# Refused: (\S+)', 'gn') AS refused
