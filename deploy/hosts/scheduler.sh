#!/usr/bin/env bash
# Starts a scheduler that speaks only TLS. It listens on loopback unless --host names this machine's address.
# The dashboard asks for no certificate, so it stays on loopback: reach it with `ssh -L`.
set -euo pipefail
if (($# < 1)) || [[ $1 == -* ]]; then
    echo "usage: $0 CERTIFICATE_FOLDER [--host THIS_HOST] [options of 'dask scheduler']" >&2
    exit 2
fi
folder=$1
shift
for file in "$folder"/{ca.pem,scheduler.pem,scheduler.key}; do
    [[ -r $file ]] || { echo "error: $file cannot be read. certificates.sh makes it." >&2 && exit 2; }
done

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask scheduler --protocol tls --host 127.0.0.1 --dashboard-address 127.0.0.1:8787 \
    --tls-ca-file "$folder/ca.pem" --tls-cert "$folder/scheduler.pem" --tls-key "$folder/scheduler.key" "$@"
