# MariaDB's functions for ../stack/database/settings.sh. engine.sh reads this file.

RESERVED_SETTINGS='bind_address|(extra_)?port|extra_max_connections|socket|(data|tmp|base)dir|pid_file|init_(file|slave)'
RESERVED_SETTINGS+='|skip_.*|ssl_(ca|capath|cert|key|crl|crlpath)|require_secure_transport|secure_file_priv|server_id'
RESERVED_SETTINGS+='|log_bin|log_slave_updates|(sync|max|expire)_.*(binlog|relay_log|logs).*|binlog_(format|checksum|expire.*)'
RESERVED_SETTINGS+='|(gtid|rpl_semi_sync|relay_log|replicate|wsrep)_.*|.*read_only|innodb_flush_log_at_trx_commit'
RESERVED_SETTINGS+='|encrypt_binlog|innodb_(data|log_group)_home_dir|innodb_undo_directory|aria_log_dir_path'

installed_versions() {
  installed_version
}

# The server upgrades its data when it starts.
data_version() {
  installed_version
}

settings_for_memory() {
  echo "innodb_buffer_pool_size=$(($1 / 2))M"
}

setting_options() {
  local certificate=$settings/certificate.pem
  [[ ! -f $certificate ]] || printf '%s\n' "--ssl-cert=$certificate" "--ssl-key=$certificate"
  [[ ! -f $settings/accepted ]] || sed 's/^/--/' "$settings/accepted"
}

# Writes a line for each setting that can change without a restart: its name, and SQL that gives it its present value.
# The SQL prints 1 if that has worked.
describe_values() {
  sql --raw >accepted.sql <<'SQL'
SELECT LOWER(variable_name), CONCAT('SET GLOBAL ', variable_name, ' = ',
  IF(variable_type RLIKE 'INT|DOUBLE', global_value, QUOTE(global_value)),
  '; SELECT global_value <=> ', QUOTE(global_value), ' FROM information_schema.system_variables',
  ' WHERE variable_name = ', QUOTE(variable_name), ';')
FROM information_schema.system_variables WHERE read_only = 'NO' AND variable_scope <> 'SESSION ONLY';
SQL
  sql <<<'SELECT LOWER(variable_name) FROM information_schema.system_variables' >names
}

# The server takes a prefix for a name, and changes a bad value to a near one with only a warning. Both are refused.
try_settings() {
  local server unknown
  initialise
  server '' --skip-networking >start.log 2>&1 &
  server=$!
  until client --execute 'DO 1' 2>/dev/null || ! kill -0 "$server" 2>/dev/null; do sleep 0.05; done
  describe_values 2>/dev/null || true
  kill "$server" 2>/dev/null || true
  wait "$server" || true
  if grep -E "\[ERROR\]|\[Warning\] option '|^mariadbd: " start.log | sed -E 's/^[^[]*\[\w+\] //' | head -n 3 | grep .; then
    return 1
  fi
  unknown=$(cut -d = -f 1 accepted | grep -vxF -f names | head -n 1) || true
  [[ ! $unknown ]] || fail "MariaDB has no setting $unknown."
}

change_settings() {
  local name
  use_own_port
  [[ ! -f $settings/certificate.pem ]] || sql <<<'FLUSH LOCAL SSL' || return
  for name; do
    # A standby must not run events, so the server decides about them when it starts.
    [[ $name != event_scheduler && $(sed -n "s/^$name\t//p" "$settings/accepted.sql" | sql) == 1 ]] || return
    # A backup warns of each value that is not in this file.
    sql --raw >>settings <<<"SELECT variable_name, MD5(IFNULL(global_value, '')) FROM information_schema.system_variables
      WHERE variable_name = '$name'"
  done
}
