#!/usr/bin/env bash
# Makes a private authority for one cluster, a certificate for each role, and the client's Dask configuration.
# Dask checks no host names: whoever holds a certificate of this authority can run code on the cluster.
set -euo pipefail
if (($# < 1 || $# > 2)) || [[ $1 == -* || ! ${2:-365} =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 NEW_FOLDER [DAYS_VALID]" >&2
    exit 2
fi
if [[ -e $1 ]]; then
    echo "error: $1 exists, and a cluster may be using it. Name a new folder." >&2
    exit 2
fi
days=${2:-365}
umask 077
mkdir -p "$1"
cd "$1"

# The authority's key goes when the script ends, so nobody can sign a further certificate.
trap 'rm -f ca.key' EXIT
certificate() {
    local name=$1 output
    shift
    output=$(openssl req -x509 -config <(printf '[req]\ndistinguished_name=name\n[name]\n') -days "$days" \
        -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=sarflow $name" \
        -keyout "$name.key" -out "$name.pem" "$@" 2>&1) || { echo "$output" >&2 && exit 1; }
}
certificate ca -addext basicConstraints=critical,CA:TRUE,pathlen:0 -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certificate "$role" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE \
        -addext keyUsage=critical,digitalSignature -addext extendedKeyUsage=serverAuth,clientAuth
done

quote="'"
folder=${PWD//$quote/$quote$quote}
cat >client.yaml <<END
distributed:
  comm:
    require-encryption: true
    tls:
      ca-file: '$folder/ca.pem'
      client:
        cert: '$folder/client.pem'
        key: '$folder/client.key'
END
echo "For the scheduler's host: ca.pem scheduler.pem scheduler.key"
echo "For each worker's host:   ca.pem worker.pem worker.key"
printf 'On this machine:          export DASK_CONFIG=%q\n' "$PWD/client.yaml"
