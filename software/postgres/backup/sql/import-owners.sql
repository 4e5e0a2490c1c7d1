-- Lists the statements that give the applications' user what postgres owns. The parts of an extension or of another
-- object follow that. An event trigger runs for every user, so its function stays with the superuser.
SELECT format('ALTER %s %s OWNER TO slapstack_app', replace(type, 'statistics object', 'statistics'), identity)
  AS statement
FROM (
  SELECT tableoid, oid, nspowner FROM pg_namespace
  UNION ALL SELECT tableoid, oid, relowner FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f')
  UNION ALL SELECT tableoid, oid, proowner FROM pg_proc WHERE prorettype <> 'event_trigger'::regtype
  UNION ALL SELECT tableoid, oid, typowner FROM pg_type
  UNION ALL SELECT tableoid, oid, collowner FROM pg_collation
  UNION ALL SELECT tableoid, oid, oprowner FROM pg_operator
  UNION ALL SELECT tableoid, oid, cfgowner FROM pg_ts_config
  UNION ALL SELECT tableoid, oid, dictowner FROM pg_ts_dict
  UNION ALL SELECT tableoid, oid, stxowner FROM pg_statistic_ext
  UNION ALL SELECT 'pg_largeobject'::regclass, oid, lomowner FROM pg_largeobject_metadata
) AS objects (class, id, owner), pg_identify_object(class, id, 0)
WHERE owner = 'postgres'::regrole AND (id >= 16384 OR type = 'large object') AND NOT EXISTS (
  SELECT FROM pg_depend WHERE (classid, objid, objsubid) = (class, id, 0)
    AND (deptype IN ('e', 'i') OR deptype = 'a' AND type = 'sequence')
)
