-- A session starts with the server's global settings, and none of them may change what is read or loaded.
SET sql_mode = 0;
SET NAMES utf8mb4;
SET time_zone = '+00:00', autocommit = 1, completion_type = NO_CHAIN, system_versioning_asof = DEFAULT,
  sql_select_limit = 18446744073709551615, max_join_size = 18446744073709551615, sql_safe_updates = 0,
  max_statement_time = 0, max_session_mem_used = 9223372036854775807, max_heap_table_size = 1099511627776,
  tmp_disk_table_size = 18446744073709551615, group_concat_max_len = 1073741824, default_regex_flags = '',
  wait_timeout = 31536000, net_write_timeout = 31536000, idle_transaction_timeout = 0,
  idle_readonly_transaction_timeout = 0, idle_write_transaction_timeout = 0, lock_wait_timeout = 300,
  sql_quote_show_create = 1, enforce_storage_engine = NULL, explicit_defaults_for_timestamp = 1, lc_messages = 'en_US';
SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE;
