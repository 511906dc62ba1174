#!/bin/sh
# Makes sure that Prometheus, Alertmanager and Chromium are on PATH, for the service's tests. Run as root, it installs
# Debian's packages of those that are missing. The tests start their own servers, so no daemon is started or enabled.
set -eu

missing=""
{ command -v prometheus && command -v promtool; } >/dev/null || missing="$missing prometheus"
{ command -v prometheus-alertmanager || command -v alertmanager; } >/dev/null || missing="$missing prometheus-alertmanager"
{ command -v chromium || command -v chromium-browser; } >/dev/null || missing="$missing chromium fonts-dejavu-core"
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null || [ "$(id -u)" -ne 0 ]; then
    echo "The service's tests need these packages, and only root can install them with apt-get:$missing" >&2
    exit 1
fi

# Debian starts a server as it installs it, unless this file says no. One that was there is put back afterwards.
policy=/usr/sbin/policy-rc.d
restore() { if [ -e "$policy.kept" ]; then mv "$policy.kept" "$policy"; else rm -f "$policy"; fi; }
status=0
[ ! -x "$policy" ] || "$policy" prometheus start >/dev/null 2>&1 || status=$?
if [ "$status" -ne 101 ]; then
    [ ! -e "$policy" ] || mv "$policy" "$policy.kept"
    trap restore EXIT
    trap 'exit 1' INT TERM
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod +x "$policy"
fi

apt-get update -q
# Without --no-install-recommends, node exporter and its timers would come too.
DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends $missing
for package in $missing; do
    case $package in prometheus*) systemctl disable "$package" >/dev/null 2>&1 || true ;; esac
done
