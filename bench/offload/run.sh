#!/bin/sh
# Counts what respcache, Varnish and nginx cost an origin, on loopback.
# Arguments go to bench/offload; try -h.
set -eu
cd "$(dirname "$0")/../.."
scripts/install.sh varnish nginx
go build -ldflags='-s -w' -o .tools/caddy ./cmd/caddy
PATH=$PATH:/usr/sbin exec go run ./bench/offload -caddy .tools/caddy "$@"
