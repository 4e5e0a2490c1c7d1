#!/bin/sh
# Installs Debian packages, and leaves none of their services started or enabled.
# Debian's Caddy would otherwise listen on port 80 of every address. Run it as root.
# Leading arguments of the form --optional=PACKAGE name packages that are left out if they cannot be installed.
set -eu
PATH=$PATH:/usr/sbin:/sbin
export DEBIAN_FRONTEND=noninteractive

policy=/usr/sbin/policy-rc.d
saved_policy=$policy.before-slapstack
mark='# written by slapstack for the time of one installation'

boot_links() {
  find /etc/systemd/system /etc/rc?.d -type l \( -path '*.wants/*' -o -path '/etc/rc?.d/S*' \) 2>/dev/null || true
}

# Puts the machine's own policy back. This also undoes what a killed run has left.
restore_policy() {
  if grep -qsxF "$mark" "$policy"; then rm "$policy"; fi
  if [ -e "$saved_policy" ]; then mv "$saved_policy" "$policy"; fi
}

disable_new_services() {
  boot_links | grep -vxF "$links_before" | while read -r link; do
    case $link in
      /etc/systemd/*) rm -f "$link" && echo "Disabled $(basename "$link"): slapstack starts its own." ;;
      *) if [ -L "$link" ]; then update-rc.d "$(basename "$(readlink "$link")")" disable; fi ;;
    esac
  done
}

links_before=$(boot_links)
restore_policy
trap 'restore_policy; disable_new_services' EXIT
trap 'exit 130' HUP INT TERM

# Package scripts ask this file before they start a service, and 101 means no.
if [ -e "$policy" ]; then mv "$policy" "$saved_policy"; fi
printf '#!/bin/sh\n%s\nexit 101\n' "$mark" >"$policy"
chmod 755 "$policy"

# Nobody sees a question about a changed configuration file, so that file is kept.
apt_install() {
  apt-get -q -o DPkg::Lock::Timeout=120 -o Dpkg::Options::=--force-confdef -o Dpkg::Options::=--force-confold \
    install --yes --no-install-recommends "$@"
}

optional=
for word; do
  case $word in
    --optional=*) optional="$optional ${word#*=}" && shift ;;
    *) break ;;
  esac
done

# One broken source fails the update, while the packages may still be available.
apt-get -q update || true
if [ $# -gt 0 ]; then apt_install "$@"; fi
for package in $optional; do
  apt_install "$package" || echo "$package is optional, and was left out."
done
