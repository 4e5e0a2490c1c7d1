# PostgreSQL's functions for ../stack/database/settings.sh. engine.sh reads this file.

VERSIONS_FOLDER=${VERSIONS_FOLDER:-/usr/lib/postgresql}
RESERVED_SETTINGS='listen_addresses|port|unix_socket_.*|data_directory|(config|hba|ident|external_pid)_file|include.*'
RESERVED_SETTINGS+='|ssl|ssl_.*(file|dir|command)|archive_.*|restore_command|recovery_.*|primary_.*|hot_standby|fsync'
RESERVED_SETTINGS+='|full_page_writes|synchronous_(commit|standby_names)|max_wal_senders'

installed_versions() {
  (cd "$VERSIONS_FOLDER" && ls -v -- */bin/postgres) 2>/dev/null | cut -d / -f 1 || true
}

data_version() {
  cat data/PG_VERSION
}

settings_for_memory() {
  echo "shared_buffers=$(($1 / 4))MB"
  echo "effective_cache_size=$(($1 * 3 / 4))MB"
  echo "maintenance_work_mem=$(($1 < 16384 ? $1 / 16 : 1024))MB"
  echo "work_mem=$(($1 < 1600 ? 4 : $1 / 400))MB"
}

# Turns lines of NAME=VALUE into lines of a configuration file.
as_configuration() {
  sed -E "s/['\\\\]/&&/g; s/=(.*)/ = '\1'/"
}

# Writes the server's main configuration file, and prints its name. The file lies outside the database, so that no copy
# carries it along. An owner's own certificate outranks the instance's, and ALTER SYSTEM outranks everything.
configuration() {
  local certificate=$settings/certificate.pem part=slapstack.$BASHPID
  {
    [[ ! -f $certificate ]] || printf '%s\n' ssl=on "ssl_cert_file=$certificate" "ssl_key_file=$certificate"
    echo include=data/postgresql.conf
    cat "$settings/accepted" 2>/dev/null || true
  } | as_configuration >"$part"
  mv "$part" slapstack.conf
  echo slapstack.conf
}

try_settings() {
  initialise
  starts -c lc_messages=C -c logging_collector=off -c log_destination=stderr -c log_line_prefix= && return
  grep -E '^(FATAL|ERROR|LOG: +(invalid|unrecognized|syntax|[-0-9.]+ .*outside)|HINT|DETAIL)' start.log | head -n 4
  return 1
}

# Each new session has the settings that the server has read by then.
change_settings() {
  local database=postgres before names
  sql --command 'SELECT 1' >/dev/null 2>&1 || database=db
  before=$(sql --dbname "$database" --command 'SELECT pg_catalog.pg_conf_load_time()')
  configuration >/dev/null
  run pg_ctl reload --pgdata data --silent
  while [[ $(sql --dbname "$database" --command 'SELECT pg_catalog.pg_conf_load_time()') == "$before" ]]; do sleep 0.05; done
  names=$(sql --dbname "$database" --command 'SELECT lower(name) FROM pg_catalog.pg_settings WHERE pending_restart')
  ! grep -qxF -f <(printf '%s\n' "$@" none) <<<"$names"
}
