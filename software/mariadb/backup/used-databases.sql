-- Lists the databases that hold anything, by their names in hexadecimal.
SELECT GROUP_CONCAT(DISTINCT HEX(db)) FROM (
  SELECT BINARY table_schema AS db FROM information_schema.tables
  UNION SELECT BINARY db FROM mysql.proc
  UNION SELECT BINARY db FROM mysql.event
) AS used WHERE db NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema');
