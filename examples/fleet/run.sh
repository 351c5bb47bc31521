#!/bin/sh
# Runs Redis, a demo origin and three Caddy nodes on loopback until Ctrl-C.
# Needs Go, curl and redis-server. These variables change the defaults:
#
#	CADDY        a Caddy binary with respcache, instead of building one
#	ORIGIN_PORT  8080; the nodes take the three ports after it
#	ADMIN_PORTS  2020; their admin endpoints take the three after it
#	REDIS_PORT   6380
set -eu
cd "$(dirname "$0")/../.."
: "${ORIGIN_PORT:=8080}" "${ADMIN_PORTS:=2020}" "${REDIS_PORT:=6380}"

for program in redis-server curl; do
	command -v $program >/dev/null || { echo "$program is not installed; install it first" >&2; exit 1; }
done

dir=$(mktemp -d)
pids=
# shellcheck disable=SC2086 # a list of numbers
trap 'kill $pids 2>/dev/null || true; wait; rm -rf "$dir"' EXIT
trap 'exit 0' INT TERM HUP

if [ -z "${CADDY:-}" ]; then
	echo "Building Caddy, which takes a few minutes the first time."
	CADDY=$dir/caddy
	go build -o "$CADDY" ./cmd/caddy
fi
export ORIGIN_PORT REDIS_URL="redis://127.0.0.1:$REDIS_PORT" XDG_DATA_HOME="$dir" XDG_CONFIG_HOME="$dir"

# start NAME READY COMMAND... runs a server, and waits until its log says READY.
start() {
	name=$1 ready=$2
	shift 2
	: >"$dir/$name.log"
	"$@" >"$dir/$name.log" 2>&1 &
	pids="$! $pids"
	until grep -q "$ready" "$dir/$name.log"; do
		if ! kill -0 $! 2>/dev/null; then
			echo "$name did not start:" >&2
			tail -n 5 "$dir/$name.log" >&2
			exit 1
		fi
		sleep 0.1
	done
}

start redis "Ready to accept" redis-server --bind 127.0.0.1 --port "$REDIS_PORT" --save "" --dir "$dir"
redis=$!
start origin "Server address" "$CADDY" respond --listen "127.0.0.1:$ORIGIN_PORT" \
	--header "Cache-Control: public, max-age=600" --header "Cache-Tag: demo" \
	--body 'The origin made this page at {time.now}
' </dev/null
for n in 1 2 3; do
	start "node$n" "serving initial configuration" \
		env SITE_PORT=$((ORIGIN_PORT + n)) ADMIN_PORT=$((ADMIN_PORTS + n)) "$CADDY" run --config examples/fleet/Caddyfile
done

# A new fleet confirms no purge in its first three seconds.
admin=127.0.0.1:$((ADMIN_PORTS + 1))
tries=0
until curl -s "$admin/respcache/stats" | grep -q '"settling": *false, *"live": *3'; do
	if [ $((tries += 1)) -gt 150 ]; then
		echo "the nodes did not find each other:" >&2
		tail -n 5 "$dir"/node?.log >&2
		exit 1
	fi
	sleep 0.2
done

cat <<TEXT
Three nodes are up, with their logs in $dir. In another terminal:

  curl -i 127.0.0.1:$((ORIGIN_PORT + 2))/hello    # node 2: X-Cache: MISS, then HIT
  curl -i 127.0.0.1:$((ORIGIN_PORT + 3))/hello    # node 3 has a copy of its own
  curl $admin/respcache/purge -d '{"tag": "demo"}'    # node 1 purges all three
  kill $redis    # without Redis, purges get 202 and pages X-Cache: BYPASS

Press Ctrl-C to stop.
TEXT
wait
