-- Whatever the source held must load, also if a check was off when it was written.
SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES,NO_ENGINE_SUBSTITUTION,NO_DIR_IN_CREATE';
SET @loading_mode = @@sql_mode, foreign_key_checks = 0, unique_checks = 0, check_constraint_checks = 0,
  innodb_strict_mode = 0;
/*M!101100 SET system_versioning_insert_history = 1 */;
-- The current rows of a system-versioned table end at the greatest TIMESTAMP, which depends on the server's version.
SET @current_row_end = IF(FROM_UNIXTIME(4294967295) IS NULL, '2038-01-19 03:14:07.999999', '2106-02-07 06:28:15.999999');
