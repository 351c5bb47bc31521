#!/bin/sh
# Compares respcache with Caddy itself, Varnish and nginx on loopback.
# Arguments go to bench/compare; try -h.
set -eu
cd "$(dirname "$0")/.."
scripts/install.sh wrk nghttp2-client varnish nginx openssl
go build -tags bench -o .tools/caddy ./cmd/caddy
PATH=$PATH:/usr/sbin exec go run ./bench/compare -caddy .tools/caddy "$@"
