# PostgreSQL's functions for ../stack/database/database.sh.

# SIGTERM would wait for every client to leave.
STOP_SIGNAL=INT
export PGHOST=/proc/self/cwd/data PGUSER=postgres PGDATABASE=postgres
export PGOPTIONS='-c statement_timeout=0 -c default_transaction_read_only=off'

# Replaces this shell with a program of the version that wrote the data, or for new data of the newest version.
become() {
  local version folder program=$1
  shift
  version=$(cat data/PG_VERSION 2>/dev/null || ls -v /usr/lib/postgresql/*/bin/postgres 2>/dev/null | tail -n 1 | cut -d / -f 5) || true
  folder=/usr/lib/postgresql/$version/bin
  [[ -x $folder/$program ]] && program=$folder/$program
  # It refuses root, so there it gets a namespace in which root has another id.
  ((EUID != 0)) || exec unshare --map-user=1 --map-group=1 "$program" "$@"
  exec "$program" "$@"
}

run() {
  (become "$@")
}

# For the programs that need a name for their user. A partition's has none.
run_named() {
  echo "postgres:x:$((EUID ? EUID : 1)):1::/:/bin/false" >passwd
  LD_PRELOAD=libnss_wrapper.so NSS_WRAPPER_PASSWD=$PWD/passwd NSS_WRAPPER_GROUP=/etc/group run "$@"
}

sql() {
  run psql --no-psqlrc --quiet --tuples-only --no-align --set ON_ERROR_STOP=1 "$@"
}

# The server works in its data folder.
server() {
  become postgres -D data -k /proc/self/cwd -c log_timezone=UTC "$@"
}

# Runs SQL while nobody can connect. A failed statement is not logged, since it may hold the password.
alone() {
  run_named postgres --single -D data -c exit_on_error=on -c log_min_error_statement=panic -c log_statement=none \
    -c log_min_duration_statement=-1 -c default_transaction_read_only=off -c log_checkpoints=off template1 >/dev/null
}

initialise() {
  run_named initdb -D data --username=postgres --encoding=UTF8 --locale=C.UTF-8 --data-checksums --no-sync \
    >/dev/null 2>initdb.log || fail "initdb failed: $(<initdb.log)"
  rm initdb.log
  printf '%s\n' 'local all all trust' 'host all all all scram-sha-256' >data/pg_hba.conf
  [[ $task == import ]] || alone <<<'CREATE DATABASE db'
}

serve() {
  # We hold the lock, so the process that these name is gone, even if its id is in use again.
  rm -f data/postmaster.pid data/.s.PGSQL.*.lock
  alone <<<"ALTER ROLE postgres SUPERUSER LOGIN PASSWORD '$3' VALID UNTIL 'infinity'"
  server -h "$1" -p "$2" &
  local pid=$!
  trap 'kill -s "$STOP_SIGNAL" "$pid"' TERM
  # The signal ends the first wait.
  wait "$pid" || wait "$pid"
}

serve_quickly() {
  server -h '' -c fsync=off -c full_page_writes=off -c wal_level=minimal -c max_wal_senders=0 -c autovacuum=off
}

ask() {
  sql --command 'SELECT 1'
}

answers_on() {
  run pg_isready --quiet --host "$1" --port "$2" || fail "PostgreSQL does not answer on port $2."
}

roles() {
  sql --command 'SELECT oid, rolname FROM pg_roles ORDER BY oid'
}

dump() {
  local closed before
  closed=$(sql --command "SELECT datname FROM pg_database WHERE NOT datallowconn AND datname <> 'template0'")
  [[ -z $closed ]] || fail "These databases allow no connections, so they would be left out: $closed"
  # Roles are dumped first and outside any snapshot, so a dump with a newer role would not load.
  for _try in 1 2 3; do
    before=$(roles)
    run pg_dumpall --no-tablespaces >"$1"
    [[ $(roles) != "$before" ]] || return 0
  done
  fail 'Roles were made or dropped during each of three dumps.'
}

load() {
  LC_ALL=C sed '0,/^CREATE ROLE postgres;$/{//d}' | sql --set VERBOSITY=terse >/dev/null
}
