-- Returns the number of a materialized view's rows, and a checksum that does not depend on their order.
SELECT count(*) || ' ' || coalesce(sum(('x' || left(md5(ROW(stored.*)::text), 15))::bit(60)::bigint), 0)
  FROM {{view}} AS stored
