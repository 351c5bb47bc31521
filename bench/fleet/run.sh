#!/bin/sh
# Measures fleets of 3 and 10 Caddy processes on one Redis, all on loopback.
# Arguments go to bench/fleet; try -h.
set -eu
cd "$(dirname "$0")/../.."
scripts/install.sh redis-server
go build -o .tools/caddy ./cmd/caddy
exec go run ./bench/fleet -caddy .tools/caddy "$@"
