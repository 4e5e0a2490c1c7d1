#!/bin/bash
# Usage: bash strict.sh PROGRAM [PARAMETER]...
#
# Runs an exporter or an importer. A shell script runs in bash, where a failure anywhere in a pipe ends it: Debian's
# sh would report "pg_dump | gzip" as a success whatever became of pg_dump.

if [[ ${BASH_SOURCE[0]} != "$0" ]]; then
  # This half is read by the script's own bash, before the script.
  slapstack_check_pipe() {
    slapstack_forgiven=
    (($# > 1)) || return 0
    local status
    for status; do
      # Status 141 comes from a writer whose reader has stopped reading, as in "yes | head".
      if ((status != 0 && status != 141)); then
        echo "A command in a pipe failed: their statuses were $*. Where that is harmless, add '|| true'." >&2
        exit "$status"
      fi
    done
    slapstack_forgiven=yes
    if [[ $- == *e* ]]; then
      set +e
      trap 'set -e; trap - DEBUG' DEBUG
    fi
  }
  sh() { bash "$SLAPSTACK_STRICT" sh "$@"; }

  unset BASH_ENV
  set -o pipefail -o errtrace
  trap 'slapstack_check_pipe "${PIPESTATUS[@]}"' ERR
  trap 'if [[ $? == 141 && ${slapstack_forgiven-} ]]; then exit 0; fi' EXIT
  return
fi

export SLAPSTACK_STRICT=$0
SHELLS='(^|/)(ba|da)?sh$'
SHEBANG='^#![[:blank:]]*([^[:blank:]]*/env[[:blank:]]+)?([^[:blank:]]+)[[:blank:]]*([^[:blank:]]*)'

# The first parameter names the shell that was meant. In sh, echo reads backslashes.
run_in_bash() {
  local meant=$1
  shift
  [[ $meant == *bash ]] || set -- -O xpg_echo "$@"
  BASH_ENV=$SLAPSTACK_STRICT exec bash "$@"
}

[[ $1 =~ $SHELLS ]] && run_in_bash "$@"
# The system's own scripts stay as they are.
if [[ $1 == */* && $1 != /usr/bin/* && $1 != /bin/* && -f $1 && -x $1 ]]; then
  read -r -n 200 first_line <"$1"
  if [[ $first_line =~ $SHEBANG ]]; then
    shell=${BASH_REMATCH[2]} option=${BASH_REMATCH[3]}
    [[ $shell =~ $SHELLS ]] && run_in_bash "$shell" ${option:+"$option"} "$@"
  fi
fi
exec "$@"
