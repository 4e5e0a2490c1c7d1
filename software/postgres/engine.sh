# PostgreSQL's functions for ../stack/database/database.sh.

# SIGTERM would wait for every client to leave.
STOP_SIGNAL=INT
FOLDER=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
export PGHOST=/proc/self/cwd/data PGPORT=5432 PGUSER=postgres PGDATABASE=postgres PGAPPNAME=slapstack
export PGCLIENTENCODING=SQL_ASCII

# Options that are given at the connection outrank whatever the server, a database or a role has set.
export PGOPTIONS
PGOPTIONS=$(printf -- '-c %s ' statement_timeout=0 lock_timeout=0 idle_in_transaction_session_timeout=0 \
  default_transaction_read_only=off 'default_transaction_isolation=read\ committed' \
  synchronous_commit=local role=none session_authorization=postgres session_preload_libraries= local_preload_libraries= \
  exit_on_error=off temp_file_limit=-1 lc_messages=C client_min_messages=error log_statement=none jit=off \
  array_nulls=on transform_null_equals=off quote_all_identifiers=off)
EXPORT_OPTIONS='-c search_path= -c standard_conforming_strings=on -c row_security=on -c bytea_output=hex
  -c lc_monetary=C -c datestyle=ISO -c intervalstyle=postgres -c extra_float_digits=3 -c log_min_messages=fatal'

# shellcheck source=streaming.sh
. "$FOLDER/streaming.sh"
# shellcheck source=restore.sh
. "$FOLDER/restore.sh"
# shellcheck source=settings.sh
. "$FOLDER/settings.sh"

# Prints the folder of the programs of the version that wrote the data. A new database gets the version that its owner
# has chosen, or else the newest.
programs() {
  local version
  version=$(data_version 2>/dev/null || parameter version)
  [[ $version ]] || version=$(installed_versions | tail -n 1)
  echo "$VERSIONS_FOLDER/$version/bin"
}

# Replaces this shell with one of PostgreSQL's programs.
become() {
  local folder program=$1
  shift
  folder=$(programs)
  [[ -x $folder/$program ]] && program=$folder/$program
  # PostgreSQL refuses to run as root, so under root it gets a namespace in which root has another id.
  ((EUID != 0)) || exec unshare --map-user=1 --map-group=1 "$program" "$@"
  exec "$program" "$@"
}

run() {
  (become "$@")
}

# Runs a program that needs a name for its user, since a partition's user has no name.
run_named() {
  echo "postgres:x:$((EUID ? EUID : 1)):1::/:/bin/false" >passwd
  LD_PRELOAD=libnss_wrapper.so NSS_WRAPPER_PASSWD=$PWD/passwd NSS_WRAPPER_GROUP=/etc/group run "$@"
}

sql() {
  run psql --no-psqlrc --quiet --tuples-only --no-align --set ON_ERROR_STOP=1 "$@"
}

# The server works in its data folder.
server() {
  # The server's own connections, such as those of postgres_fdw, would inherit these variables.
  unset PGOPTIONS PGAPPNAME PGCLIENTENCODING
  become postgres -D data -c "config_file=$(configuration)" -k /proc/self/cwd -c log_timezone=UTC "$@"
}

# Runs SQL while nobody can connect. A failed statement is not logged, since it may hold the password.
alone() {
  run_named postgres --single -D data -c "config_file=$(configuration)" -c exit_on_error=on \
    -c log_min_error_statement=panic -c log_statement=none -c log_min_duration_statement=-1 \
    -c default_transaction_read_only=off -c log_checkpoints=off \
    -c synchronous_commit=local -c statement_timeout=0 -c role=none template0 >/dev/null
}

initialise() {
  [[ -x $(programs)/initdb ]] || fail "$(<"$settings/refusal")"
  run_named initdb -D data --username=postgres --encoding=UTF8 --locale=C.UTF-8 --data-checksums --no-sync \
    >/dev/null 2>initdb.log || fail "initdb failed: $(<initdb.log)"
  rm initdb.log
  printf '%s\n' 'local all all trust' 'host all all all scram-sha-256' >data/pg_hba.conf
  [[ $task != serve ]] || alone <<<'CREATE DATABASE db'
}

# Succeeds if the server starts and lets a user in.
starts() {
  server -h '' -p "$PGPORT" "$@" >start.log 2>&1 &
  local pid=$! status=0
  until run pg_isready --quiet; do
    kill -0 "$pid" 2>/dev/null || return 1
    sleep 0.05
  done
  PGOPTIONS= ask >/dev/null 2>&1 || status=$?
  kill -s "$STOP_SIGNAL" "$pid"
  wait "$pid" && return "$status"
}

# ALTER SYSTEM accepts values with which no server starts, and nobody could then connect to reset them. This function
# turns such settings into comments.
drop_refused_settings() {
  local file=data/postgresql.auto.conf line kept=() refused=() waiting=()
  # If this file exists, a crash interrupted the tries below.
  if [[ -f settings.whole ]]; then mv settings.whole "$file"; fi
  grep -qs '^[^#]' "$file" || return 0
  starts && return
  mapfile -t refused < <(grep '^[^#]' "$file")
  cp "$file" settings.part && mv settings.part settings.whole || return
  starts_with() { printf '%s\n' "$@" >"$file" && starts; }
  if starts_with ''; then
    # One setting may need another, so the refused settings are tried again until no more are accepted.
    while ((${#refused[@]} != ${#waiting[@]})); do
      waiting=("${refused[@]}") refused=()
      for line in "${waiting[@]}"; do
        if starts_with "${kept[@]}" "$line"; then kept+=("$line"); else refused+=("$line"); fi
      done
    done
    printf '%s\n' "${kept[@]}" "${refused[@]/#/# Refused: }" >settings.part
    mv settings.part settings.whole
    for line in "${refused[@]}"; do
      warn "The server does not start with its setting ${line%% *}, so it runs without. Correct it with ALTER SYSTEM."
    done
  fi
  mv settings.whole "$file"
}

# The caller holds the lock, so the process that these files name is gone, even if its id is in use again.
forget_server() {
  rm -f "$1"/data/postmaster.pid "$1"/data/.s.PGSQL.*.lock
}

serve() {
  local limits=()
  if is_standby .; then
    mapfile -t limits < <(standby_limits)
    # A standby cannot be given its password. That is kept for its promotion, and for a rewind.
    echo "$3" >password
  else
    drop_refused_settings
    alone <<<"ALTER ROLE postgres SUPERUSER LOGIN PASSWORD '$3' VALID UNTIL 'infinity'"
    rm -f password
  fi
  supervise server -h "$1" -p "$2" "${limits[@]}"
}

serve_quickly() {
  # The server for clients may be running too, and has the memory.
  local options=(-c autovacuum=off -c ssl=off -c shared_buffers=128MB)
  # An upgrade reads the only copy of the database in this server, and its export connects as a replication client.
  [[ $PWD == "$main_home/current" ]] ||
    options+=(-c fsync=off -c full_page_writes=off -c wal_level=minimal -c max_wal_senders=0)
  # The jobs of extensions such as pg_cron must not run a second time in a drill.
  [[ $task != drill ]] || options+=(-c max_worker_processes=0)
  server -h '' "${options[@]}"
}

stop_server() {
  run pg_ctl stop --pgdata data --mode fast --no-wait --silent
}

# The owner may have closed or dropped the database "postgres".
ask() {
  sql --command 'SELECT 1' 2>/dev/null || sql --dbname db --command 'SELECT 1'
}

answers_on() {
  ! is_standby . || fail 'PostgreSQL is being promoted.'
  run pg_isready --quiet --host "$1" --port "$2" || fail "PostgreSQL does not answer on port $2."
}

# The settings keep the password out of the server's log and statistics. A database that the service's owner has given
# to another role stays with that role.
set_up_app_user() {
  local database=postgres promotion=
  if [[ -f password ]]; then promotion="ALTER ROLE postgres LOGIN PASSWORD '$(<password)' VALID UNTIL 'infinity';"; fi
  sql --command 'SELECT 1' 2>/dev/null || database=db
  sql --dbname "$database" --set VERBOSITY=terse --single-transaction --file - <<SQL
SET search_path = '';
SET log_min_error_statement = panic;
SET log_min_duration_statement = -1;
SET log_min_duration_sample = -1;
SET pg_stat_statements.track_utility = off;
$promotion
SELECT 'CREATE ROLE slapstack_app' WHERE to_regrole('slapstack_app') IS NULL \gexec
ALTER ROLE slapstack_app LOGIN PASSWORD '$1' VALID UNTIL 'infinity';
SELECT 'ALTER DATABASE db OWNER TO slapstack_app' FROM pg_database
  WHERE datname = 'db' AND datdba = 'postgres'::regrole \gexec
SQL
}

# Runs one of the programs in backup/.
python() {
  local program=$1
  shift
  # A server refuses the settings that came after its version.
  (($(<data/PG_VERSION) < 14)) || local PGOPTIONS="$PGOPTIONS -c idle_session_timeout=0"
  (($(<data/PG_VERSION) < 17)) || local PGOPTIONS="$PGOPTIONS -c transaction_timeout=0"
  PATH=$(programs):$PATH run_python "$FOLDER/backup/$program.py" "$@"
}

dump() {
  while is_standby .; do sleep 0.2; done
  PGOPTIONS="$PGOPTIONS $EXPORT_OPTIONS" python exporter "$1"
}

load() {
  python importer
}

load_dump() {
  python foreign_dump "$1" && python transplant "$1"
}

check_data() {
  run pg_amcheck --all --install-missing --heapallindexed >&2
}

after_load() {
  [[ $task == drill ]] || drop_refused_settings
}
