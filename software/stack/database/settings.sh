# This file applies the parameters settings.NAME, memory and version. database.sh reads it.
#
# PARAMETERS_FILE has a line KEY=VALUE for each. A server never sees settings that a scratch server has not started
# with. They pass through these files in HOME/settings:
#   tried      the parameters that were last tried
#   refusal    why those were refused, if they were
#   accepted   a line NAME=VALUE for each setting that servers start with
#   in-force   the settings that the running server has
#   applied    the parameters with which all that is done
#   waiting    exists while the active instance waits for its standbys to restart first
#
# ENGINE defines these too:
#   RESERVED_SETTINGS              matches the names of the settings that slapstack makes itself
#   settings_for_memory MB         prints the settings that suit this much memory
#   try_settings                   starts and stops a server with $settings/accepted, or prints why it cannot
#   change_settings NAME...        has the running server read its certificate and these settings, and fails if it
#                                  needs a restart for them
#   installed_versions             prints the major versions on this computer, oldest first
#   data_version                   prints the major version of the database in the present folder

settings=$home/settings
STANDBYS_WAIT_SECONDS=60

parameter() {
  [[ ! -f ${PARAMETERS_FILE-} ]] || sed -n "s/^$1=//p" "$PARAMETERS_FILE"
}

wanted_parameters() {
  [[ ! -f ${PARAMETERS_FILE-} ]] || grep -E '^(settings\.|memory=.|version=.)' "$PARAMETERS_FILE" || true
}

is_older() {
  ! printf '%s\n' "$2" "$1" | sort --version-sort --check=quiet
}

# Prints the settings that the parameters ask for. The owner's own come last, and so win.
wanted_settings() {
  local memory
  memory=$(parameter memory)
  [[ ! $memory ]] || settings_for_memory $(($(numfmt --from=iec "${memory^^}") >> 20))
  wanted_parameters | sed -n 's/^settings\.//p'
}

# Prints why the parameters cannot be used, or nothing if $settings/trial/accepted can be.
try_parameters() {
  local version reserved trial=$settings/trial
  version=$(parameter version)
  if [[ $version ]] && ! installed_versions | grep -qxF "$version"; then
    echo "Version $version is not installed on this computer, which has $(installed_versions | paste -sd ' ')."
    return
  fi
  mkdir "$trial"
  wanted_settings >"$trial/accepted"
  reserved=$(cut -d = -f 1 "$trial/accepted" | grep -xE "$RESERVED_SETTINGS" | head -n 1) || true
  if [[ $reserved ]]; then
    echo "settings.$reserved cannot be set, since slapstack relies on its own value. Remove it."
  elif [[ -s $trial/accepted || -s $settings/accepted ]]; then
    (cd "$trial" && task=trial settings=$trial && try_settings 2>&1) || echo 'Correct the setting, or remove it.'
  fi
}

# Has later starts of a server use the parameters, if a scratch server starts with them.
accept_settings() {
  local wanted refusal
  mkdir -p "$settings"
  {
    flock 7
    wanted=$(wanted_parameters)
    # A refusal is tried again, since its cause may have been a library or a version that is installed by now.
    if [[ ! -f $settings/tried || $wanted != "$(<"$settings/tried")" || -s $settings/refusal ]]; then
      rm -rf "$settings/trial"
      refusal=$(try_parameters 7>&-)
      if [[ ! $refusal ]]; then
        find "$settings/trial" -maxdepth 1 -name 'accepted*' -exec sync {} + -exec mv -t "$settings" {} +
      fi
      printf %s "$refusal" >"$settings/refusal"
      echo "$wanted" >"$settings/tried"
      rm -rf "$settings/trial"
    fi
    copy_certificate
  } 7>>"$settings/lock"
}

# PostgreSQL refuses a key that others could read, and on a stock SlapOS node they may.
copy_certificate() {
  [[ -s ${KEY_FILE-} && -s ${CERT_FILE-} ]] || return 0
  cat "$KEY_FILE" <(echo) "$CERT_FILE" >"$settings/certificate.part"
  mv "$settings/certificate.part" "$settings/certificate.pem"
}

# Prints what keeps the database in the present folder from having the wanted version, or "due" if an upgrade is.
version_state() {
  local wanted present
  wanted=$(parameter version) present=$(data_version)
  if [[ ! $wanted || $wanted == "$present" || -s $settings/refusal ]]; then
    return
  elif is_older "$wanted" "$present"; then
    echo "The database has version $present, and cannot go back to $wanted. Set version=$present."
  elif [[ -e $home/streaming.conf || $(parameter replication) ]]; then
    echo "A database that streams keeps version $present. Set replication=dump for the upgrade, and back afterwards."
  elif [[ -f failed-upgrade-$wanted ]]; then
    echo "The upgrade to version $wanted failed, and the database is as it was. $(tail -n 5 "failed-upgrade-$wanted")"
  else
    echo due
  fi
}

# The old database is kept beside the new one. The import has checked the copy before that takes its place.
upgrade() {
  local file=$home/upgrade.sql SLAPSTACK_WARNINGS=$home/upgrade.warnings kept
  cd "$home/current"
  kept=$home/before-upgrade/$(data_version)-$(date --utc +%FT%H-%M-%SZ)
  with_server 'The database was not dumped.' dump "$file"
  mkdir -p "$home/new" "${kept%/*}"
  cd "$home/new"
  restore "$file"
  [[ ! -s $SLAPSTACK_WARNINGS ]] || fail "The copy would not be whole. $(head -n 3 "$SLAPSTACK_WARNINGS")"
  sync --file-system .
  # After a crash between these renames, tidy_home puts the old database back.
  mv "$home/current" "$home/old"
  mv "$home/new" "$home/current"
  mv "$home/old" "$kept"
  sync "$home" "${kept%/*}"
}

upgrade_if_due() {
  rm -f "$home"/upgrade.{sql,log,warnings}
  [[ $(cd "$home/current" && version_state) == due ]] || return 0
  echo "Upgrading the database to version $(parameter version)."
  # The function runs as a background job, because "set -e" would not apply to it inside a condition.
  task=upgrade upgrade >"$home/upgrade.log" 2>&1 &
  if ! wait $!; then
    tidy_home
    cp "$home/upgrade.log" "$home/current/failed-upgrade-$(parameter version)"
  fi
  rm -f "$home"/upgrade.{sql,log,warnings}
}

await_server() {
  # An upgrade runs a server of its own on the same socket.
  until [[ ! -e $home/restart && ! -e $home/upgrade.log ]] && (cd "$home/current" && ask) >/dev/null 2>&1; do sleep 0.2; done
  cd "$home/current"
}

# The export removes the file once every standby has applied these parameters.
await_standbys() {
  local until=$((SECONDS + STANDBYS_WAIT_SECONDS))
  [[ $(parameter replication) && ! -e $home/standby ]] || return 0
  cp "$settings/tried" "$settings/waiting"
  while [[ -e $settings/waiting ]] && ((SECONDS < until)); do sleep 0.2; done
  rm -f "$settings/waiting"
}

# A server that starts has all the accepted settings.
note_start() {
  cat "$settings/accepted" >"$settings/in-force" 2>/dev/null || true
}

apply_settings() {
  local changed tried
  tried=$(<"$settings/tried")
  [[ ${1-} != --no-server ]] || rm -f "$settings/in-force"
  # A standby that has no database to run yet gets the settings when it starts.
  if [[ ${1-} != --no-server ]] && { [[ ! -e $home/standby ]] || may_serve; }; then
    await_server
    touch "$settings"/{accepted,in-force}
    mapfile -t changed < <(sort "$settings"/{accepted,in-force} | uniq --unique | cut -d = -f 1 | uniq)
    # The owner asks for another try by setting the old version, and then the new one again.
    find . -maxdepth 1 -name 'failed-upgrade-*' ! -name "failed-upgrade-$(parameter version)" -delete
    if change_settings "${changed[@]}" && [[ $(version_state) != due ]]; then note_start; else
      await_standbys
      touch "$home/restart"
      stop_server || return
      await_server
    fi
  fi
  echo "$tried" >"$settings/applied"
}

check_settings() {
  local state
  [[ -f $settings/applied && $(wanted_parameters) == "$(<"$settings/applied")" ]] || fail 'The settings are being applied.'
  [[ ! -s $settings/refusal ]] || fail "The database keeps the settings that it had. $(<"$settings/refusal")"
  [[ -d $home/current && -f $settings/in-force ]] || return 0
  state=$(cd "$home/current" && version_state)
  [[ $state != due ]] || fail 'The database is being upgraded.'
  [[ ! $state ]] || fail "$state"
}
