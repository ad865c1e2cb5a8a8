#!/usr/bin/env bash
# Runs the manual's blocks, which are given as files, in namespaces of its own. The manual's hosts, ports and
# folders all exist there. Only what builds or installs Tollgate, and systemd, are stood in for.
set -euo pipefail

ip link set lo up
ip address add 10.0.0.7/32 dev lo
mkdir etc
echo '127.0.0.1 localhost api.example.com store.example.com' >etc/hosts
cp /etc/{passwd,group,nsswitch.conf} etc
mount --bind etc /etc
mount -t tmpfs none /var/lib

sudo() { "$@"; }
apt() { mkdir /etc/tollgate; }
cargo() { [[ $1 != run ]] || tollgate "${@:3}" --duration 2s; }
# Waits for each server that has been started in the background.
settle() {
  for _ in {1..300}; do
    (($(grep -c 'listening on' log) < $(jobs -p | wc -l))) || return 0
    sleep 0.1
  done
  return 1
}
systemctl() {
  read -ra words < <(sed -n 's,^ExecStart=/usr/bin/,,p' "$SOURCE/systemd/${*: -1}.service")
  "${words[@]}" &
  settle
}

exec 3>&1 >log 2>&1
trap 'cat log >&3' EXIT
tollgate init api --upstream http://127.0.0.1:1 --host api.example.com
export SSL_CERT_FILE=$PWD/api/certs/ca.pem
python3 -u "$SOURCE/tests/e2e/support/manual_cloud.py" &
for block; do
  settle
  # shellcheck source=/dev/null
  source "$block"
done
settle
