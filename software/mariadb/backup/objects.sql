-- Writes the routines, views, triggers or events of the kinds in @kinds. A broken object is named in a warning, and
-- does not stop the dump.

DELIMITER ;;
FOR o IN (
  SELECT * FROM mysql.dumped WHERE FIND_IN_SET(kind, @kinds) ORDER BY FIND_IN_SET(kind, @kinds), db, position, name
) DO BEGIN
  DECLARE title text CHARSET utf8mb4 DEFAULT CONCAT('The ', LOWER(o.kind), ' ', o.quoted);
  DECLARE fault, detail, charset longtext CHARSET utf8mb4;
  DECLARE EXIT HANDLER FOR 1205 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    GET DIAGNOSTICS CONDITION 1 fault = MESSAGE_TEXT;
    SELECT 'warning', CONCAT(title, ' is broken (', fault, '), so a copy will lack it. Mend it or drop it.');
    SELECT 'comment', CONCAT(title, ' was broken. Its query was: ', detail) FROM DUAL WHERE o.kind = 'VIEW' AND detail <> '';
  END;

  IF o.kind = 'VIEW' THEN
    BEGIN
      DECLARE EXIT HANDLER FOR 1205 RESIGNAL;
      DECLARE EXIT HANDLER FOR SQLEXCEPTION GET DIAGNOSTICS CONDITION 1 fault = MESSAGE_TEXT;
      PREPARE probe FROM CONCAT('SELECT * FROM ', o.quoted);
    END;
    SET detail = (SELECT view_definition FROM information_schema.views WHERE table_schema = o.db AND table_name = o.name);
  ELSEIF o.kind = 'EVENT' THEN
    SELECT UNIX_TIMESTAMP(execute_at) - 1, character_set_client INTO detail, charset
    FROM mysql.event WHERE db = o.db AND BINARY name = BINARY o.name;
    EXECUTE IMMEDIATE CONCAT('SET @name_as_written = BINARY CONVERT(? USING ', charset, ')') USING o.quoted;
  END IF;

  IF fault IS NOT NULL THEN
    SELECT 'warning', CONCAT(title, ' is broken (', fault, '), so a copy may lack it. Mend it or drop it.');
  ELSEIF o.kind <> 'VIEW' AND BINARY o.definer NOT IN (SELECT account FROM mysql.definers) THEN
    SELECT 'warning', CONCAT(title, ' is in the backup, but its definer ', o.definer,
      ' does not exist. Create that user, or give it another definer.');
  END IF;

  SELECT 'definition', o.kind, o.quoted, o.quoted_db, fault IS NOT NULL, IFNULL(detail, ''), @name_as_written;
  EXECUTE IMMEDIATE CONCAT('SHOW CREATE ', o.kind, ' ', o.quoted);
END; END FOR;;
DELIMITER ;
