-- The settings are the export's, so that equal rows give equal text.
CREATE PROCEDURE pg_temp.expect_content(target regclass, query text, expected text) LANGUAGE plpgsql
  SET search_path = '' SET timezone = 'UTC' SET datestyle = 'ISO' SET intervalstyle = 'postgres'
  SET extra_float_digits = 3 SET bytea_output = 'hex' SET lc_monetary = 'C' AS $$
DECLARE
  present text;
BEGIN
  EXECUTE query INTO present;
  IF split_part(present, ' ', 1) <> split_part(expected, ' ', 1) THEN
    RAISE '% has % rows, and had % when the backup was taken',
      target, split_part(present, ' ', 1), split_part(expected, ' ', 1);
  ELSIF present <> expected THEN
    RAISE '% has other values than when the backup was taken', target;
  END IF;
END $$;
