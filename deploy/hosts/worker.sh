#!/usr/bin/env bash
# Starts one worker for each core, speaking only TLS. They listen on loopback unless --host names this
# machine's address, which the scheduler and the other workers must be able to reach.
set -euo pipefail
if (($# < 2)) || [[ $2 != tls://* ]]; then
    echo "usage: $0 CERTIFICATE_FOLDER tls://SCHEDULER:PORT [--host THIS_HOST] [options of 'dask worker']" >&2
    exit 2
fi
folder=$1 scheduler=$2
shift 2
for file in "$folder"/{ca.pem,worker.pem,worker.key}; do
    [[ -r $file ]] || { echo "error: $file cannot be read. certificates.sh makes it." >&2 && exit 2; }
done
if [[ ! $scheduler =~ ^tls://(127\.0\.0\.1|localhost): && " $* " != *" --host"[\ =]* ]]; then
    echo "error: $scheduler could not call a worker on loopback. Give --host this machine's address." >&2
    exit 2
fi

export DASK_CONFIG=${DASK_CONFIG:-$(dirname "$0")/../dask.yaml}
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask worker "$scheduler" --protocol tls --host 127.0.0.1 --dashboard-address 127.0.0.1:0 \
    --nworkers "$(env -u OMP_NUM_THREADS nproc)" --nthreads 1 \
    --tls-ca-file "$folder/ca.pem" --tls-cert "$folder/worker.pem" --tls-key "$folder/worker.key" "$@"
