#!/bin/bash
# Usage: database.sh ENGINE HOME serve ADDRESS PORT PASSWORD_FILE | check ADDRESS PORT | export FILE | import FILE
#        database.sh ENGINE HOME drill FILE | load-dump FILE | apply-settings [--no-server] | check-settings
#        database.sh ENGINE HOME set-up-app-user ADDRESS PORT PASSWORD_FILE | check-app-user PASSWORD_FILE
#        database.sh ENGINE HOME hold | copy SOURCE | use-copy | set-aside FOLDER
#
# The database lies in HOME/current. A new one is built in HOME/new and takes its place only when it is whole, so a
# failed import leaves the last one as it was. The server does not run while the file HOME/hold exists. While
# HOME/standby exists, it runs only as a standby. The tasks in the last line are for a group that streams, and each
# engine's streaming.sh adds more.
#
# In the environment, PARAMETERS_FILE names the file that settings.sh reads. CA_FILE, CERT_FILE and KEY_FILE name the
# instance's certificates.
#
# ENGINE defines the functions below. Each runs in one of those folders, and reaches the server by a socket there,
# which only the partition's user can enter. A relative path keeps the socket within its limit of 107 bytes.
#   initialise                     makes an empty database
#   serve ADDRESS PORT PASSWORD    readies the server, and runs it through "supervise"
#   serve_quickly                  runs it with no network and no flushing, until the signal that STOP_SIGNAL names
#   stop_server                    has the running server shut down
#   ask, answers_on ADDRESS PORT   succeed if it answers on its socket, and on its port
#   set_up_app_user PASSWORD       makes the applications' user in the running server, or gives it this password
#   dump FILE, load                write all its data as SQL, and read that from standard input
#   load_dump FILE                 loads a dump from elsewhere, and moves it on to the server in ./live
#   check_data                     reads all tables and indexes of the running server, and fails if one is damaged
#   after_load                     is optional, and runs once the server that loaded a dump has stopped
#   forget_server                  is optional, and removes what a killed server has left
#   is_standby FOLDER              succeeds if that database runs only as a standby
#   copy_from SOURCE               makes a copy of the active instance's database
#   restore_moment FOLDER          restores a base backup and the log, as a PBS has gathered them
#   streaming_task TASK ...        runs a task that only this engine has

set -euo pipefail
umask 077
engine=$1 home=$2 task=$3
# Some tasks move "home" to a scratch folder.
readonly main_home=$home
STACK=$(dirname "$(realpath "$0")")
# If an operator ran this script as root, it would leave files that the partition's user cannot open.
owner=$(stat --format=%u "$(dirname "$home")" 2>/dev/null || echo "$EUID")
((EUID != 0 || owner == 0)) || exec env -C / setpriv --reuid="$owner" --regid="$owner" --clear-groups bash "$0" "$@"
arguments=("$@")
shift 3

fail() {
  echo "$*" >&2
  exit 1
}

# Tells the service's owner of something that this backup does not keep. A run by hand prints it instead.
warn() {
  local line=${1//$'\n'/ }
  if [[ ${SLAPSTACK_WARNINGS-} ]]; then echo "$line" >>"$SLAPSTACK_WARNINGS"; else echo "$line" >&2; fi
}

# Runs one of the engine's Python programs, which print their warnings.
run_python() {
  local line
  PYTHONPATH=$STACK python3 -B -s -X utf8 "$@" | while IFS= read -r line; do warn "$line"; done
}

after_load() { :; }
forget_server() { :; }

# shellcheck source=settings.sh
. "$STACK/settings.sh"
# shellcheck source=/dev/null
. "$engine"

# Every child process inherits the lock, so whoever gets the lock knows that no earlier process is left.
lock_home() {
  mkdir -p "$home"
  exec 8>>"$home/lock"
  flock --wait 60 8 || fail "Another process still uses $home."
  tidy_home
}

tidy_home() {
  # This state means that a crash came between the two renames in "replace_current".
  if [[ -d $home/old && ! -d $home/current ]]; then mv "$home/old" "$home/current"; fi
  if [[ -d $home/current ]]; then forget_server "$home/current"; fi
  rm -rf "$home/new" "$home/old"
}

# Shuts the server down, keeps it down, and takes the lock.
hold() {
  mkdir -p "$home"
  touch "$home/hold"
  sync "$home"
  exec 8>>"$home/lock"
  until flock --nonblock 8; do
    (cd "$home/current" && stop_server) 2>/dev/null 8>&- || true
    flock --wait 1 8 || true
  done
  tidy_home
}

may_serve() {
  [[ ! -e $home/hold ]] && { [[ ! -e $home/standby ]] || is_standby "$home/current"; }
}

# Runs the server until it ends. SIGTERM shuts it down.
supervise() {
  "$@" &
  local pid=$!
  trap 'is_ending=yes; kill -s "$STOP_SIGNAL" "$pid"' TERM
  # The signal ends the first wait.
  wait "$pid" || wait "$pid"
}

replace_current() {
  if [[ -d $home/current ]]; then mv "$home/current" "$home/old"; fi
  mv "$1" "$home/current"
  sync "$home"
  rm -rf "$home/old"
}

# Runs a command that makes a database in an empty folder. That database then becomes the current one.
build() {
  mkdir "$home/new"
  cd "$home/new"
  trap 'rm -rf "$home/new"' EXIT
  "$@"
  sync --file-system .
  replace_current "$home/new"
}

# Runs a command while the server runs with no network. Fails with the message $1 if the command does.
with_server() {
  local message=$1
  shift
  serve_quickly >import.log 2>&1 &
  local server=$! status=0
  until ask >/dev/null 2>&1; do
    kill -0 "$server" 2>/dev/null || fail "The server did not start: $(tail -n 5 import.log)"
    sleep 0.05
  done
  # The command runs as a background job, because "set -e" would not apply to it inside a condition.
  "$@" &
  wait $! || status=$?
  kill -s "$STOP_SIGNAL" "$server" || true
  wait "$server" || fail "The server did not stop cleanly: $(tail -n 5 import.log)"
  ((status == 0)) || fail "$message"
  rm import.log
}

load_file() {
  load <"$1"
}

# For a restore to a moment, the folder of the dump holds a base backup and the log instead.
restore() {
  local folder=${1%/*}
  if [[ -f $folder/target ]]; then
    restore_moment "$folder"
    rm -r "$folder"/{base.*.zst,log,target}
  else
    initialise
    with_server 'The dump was not imported. The database is as it was.' load_file "$1"
  fi
  after_load
}

read_password() {
  password=$(<"$1")
  # The password goes into SQL and into a URL, so it may hold no special characters.
  [[ $password =~ ^[A-Za-z0-9._~-]{12,128}$ ]] || fail 'The password must be 12 to 128 letters, digits or "._~-".'
}

check_server() {
  cd "$home/current" 2>/dev/null || fail 'The database is being created.'
  ask >/dev/null && answers_on "$1" "$2"
}

# This works on the running server, so that a new password for the applications restarts nothing.
try_app_user() {
  until (check_server "$1" "$2") 2>/dev/null; do sleep 0.2; done
  cd "$home/current" && set_up_app_user "$password" >/dev/null && sha256sum <"$3" >app-user.sha256
}

case $task in
  serve)
    read_password "$3"
    until may_serve; do sleep 0.1; done
    lock_home
    if may_serve; then
      # An empty database must not take the place of one that the standbys still have.
      [[ -d $home/current || ! -e $home/streaming.conf ]] || fail "The database in $home/current is gone."
      accept_settings
      [[ -d $home/current ]] || build initialise
      upgrade_if_due
      note_start
      rm -f "$home/restart"
      cd "$home/current"
      serve "$1" "$2" "$password"
      [[ (-e $home/hold || -e $home/restart) && ! ${is_ending-} ]] || exit 0
    fi
    # A server that is held or restarted has not failed, so its service goes on waiting.
    exec env -C / bash "$0" "${arguments[@]}" 8>&-
    ;;
  check)
    check_server "$1" "$2"
    ;;
  set-up-app-user)
    read_password "$3"
    until (try_app_user "$@"); do sleep 5; done
    ;;
  check-app-user)
    sha256sum <"$1" | cmp --silent - "$home/current/app-user.sha256" ||
      fail 'The user of app-url is not set up yet. If that lasts, "slapstack logs" shows why.'
    ;;
  apply-settings)
    accept_settings
    until (apply_settings "$@"); do sleep 5; done
    ;;
  check-settings)
    check_settings
    ;;
  export)
    cd "$home/current" 2>/dev/null || fail 'The database has not been created.'
    dump "$1"
    ;;
  import)
    lock_home
    accept_settings
    build restore "$1"
    ;;
  drill)
    home=$home/drill
    lock_home
    build restore "$1"
    cd "$home/current"
    with_server 'The restored database is damaged.' check_data
    ;;
  load-dump)
    live=$home/current home=$home/load
    lock_home
    mkdir "$home/new"
    cd "$home/new"
    trap 'rm -rf "$home/new"' EXIT
    ln -s "$live" live
    initialise
    with_server 'The dump was not imported. The database is as it was.' load_dump "$1"
    ;;
  hold)
    hold
    ;;
  copy)
    rm -rf "$home/copy"
    mkdir -p "$home/copy"
    cd "$home/copy"
    copy_from "$1"
    ;;
  use-copy)
    hold
    replace_current "$home/copy"
    ;;
  set-aside)
    hold
    mkdir -p "$(dirname "$1")"
    mv "$home/current" "$1"
    sync "$home" "$(dirname "$1")"
    ;;
  *)
    streaming_task "$task" "$@"
    ;;
esac
