-- A partitioned table has the rows of its partitions.
CREATE PROCEDURE pg_temp.expect_rows(target regclass, expected bigint) LANGUAGE plpgsql SET search_path = '' AS $$
DECLARE
  part regclass;
  counted bigint;
  total bigint := 0;
BEGIN
  FOR part IN SELECT oid FROM pg_class
    WHERE relkind = 'r' AND oid = ANY (ARRAY(SELECT relid FROM pg_partition_tree(target)) || target)
  LOOP
    EXECUTE format('SELECT count(*) FROM ONLY %s', part) INTO counted;
    total := total + counted;
  END LOOP;
  IF total <> expected THEN
    RAISE '% has % rows, and had % when the backup was taken', target, total, expected;
  END IF;
END $$;
