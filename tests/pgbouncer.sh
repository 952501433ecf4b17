#!/usr/bin/env bash
# Runs the PostgreSQL crates against PgBouncer in both modes and over TLS, and sends 10,000 statements
# through each topology. If PgBouncer is missing it installs Debian's, which needs root.
set -euo pipefail
cd "$(dirname "$0")/.."

PATH=$PATH:/usr/sbin
if ! command -v pgbouncer >/dev/null || ! command -v openssl >/dev/null; then
    apt-get update
    apt-get install -y pgbouncer openssl
fi
pgbouncer --version

for crate in tower-deadline-sqlx tower-deadline-postgres; do
    FULL_TRAFFIC=1 cargo test -p "$crate" --test topologies -- \
        --include-ignored --nocapture --test-threads=1 "$@"
done
