#!/bin/sh
# Prints a JAVA_HOME with Java 17 or later, for Spark. If there is none, installs one: into .venv-java with micromamba,
# mamba or conda, or else with apt-get when run as root. All other output goes to standard error.
set -eu

prefix="$(cd "$(dirname "$0")/.." && pwd)/.venv-java"

report_if_recent() {
    settings=$("$1" -XshowSettings:properties -version 2>&1) || return 0
    version=$(printf '%s\n' "$settings" | sed -n 's/^ *java.specification.version = \([0-9]*\).*/\1/p')
    if [ "${version:-0}" -ge 17 ]; then
        printf '%s\n' "$settings" | sed -n 's/^ *java.home = //p'
        exit 0
    fi
}

report_any() {
    for java in "${JAVA_HOME:-$prefix}/bin/java" java "$prefix/bin/java"; do
        report_if_recent "$java"
    done
}

report_any
for installer in micromamba mamba conda; do
    if command -v "$installer" >/dev/null && "$installer" create -y -q -p "$prefix" -c conda-forge 'openjdk=17' >&2; then
        report_any
    fi
done
if command -v apt-get >/dev/null && [ "$(id -u)" -eq 0 ]; then
    apt-get update -q >&2 && apt-get install -y -q default-jre-headless >&2 && report_any
fi
echo "Spark needs Java 17 or later, and none could be installed; install one and set JAVA_HOME" >&2
exit 1
