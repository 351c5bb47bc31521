#!/bin/sh
# Runs the suite behind cache-tests.fyi through real Caddy, and fails on any
# result that exceptions.json does not foresee. $CADDY names a binary built with
# respcache; without it, one is built.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
version=0.4.5
tools=$here/../.tools/conformance-$version

command -v node >/dev/null && command -v npm >/dev/null || {
	echo "conformance: node and npm are needed; install Node.js 18 or later" >&2
	exit 1
}

if [ ! -f "$tools/installed" ]; then
	mkdir -p "$tools"
	npm install --prefix "$tools" --no-save --no-package-lock --ignore-scripts \
		--no-audit --no-fund --loglevel error "http-cache-tests@$version"
	touch "$tools/installed"
fi

if [ -z "${CADDY:-}" ]; then
	CADDY=$tools/caddy
	go -C "$here/.." build -o "$CADDY" ./cmd/caddy
fi

exec node "$here/run.mjs" "$tools/node_modules/http-cache-tests" "$CADDY"
