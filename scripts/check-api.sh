#!/bin/sh
# Fails if the exported Go API has changed in a way that breaks users of the released commit.
set -eu

module=github.com/respcache/respcache
cd "$(dirname "$0")/.."
apidiff=$PWD/.tools/apidiff
released=$(scripts/released.sh)

scripts/install-apidiff.sh

# The released API is exported once for each build of apidiff.
if [ ! -s "$released.api" ] || [ -n "$(find "$apidiff" -newer "$released.api")" ]; then
	(cd "$released" && "$apidiff" -m -w "$released.api" $module)
fi

report=$("$apidiff" -m -incompatible "$released.api" $module 2>&1) || {
	echo "$report" >&2
	exit 1
}
# No other module can name an internal type, such as those that cache.Cache.Serve
# takes. So a signature that differs only in such types has not changed.
breaks=$(printf '%s\n' "$report" | awk -v internal="[*]?$module/([a-z]+/)*internal/[A-Za-z0-9_/.]+" '
	/^Ignoring internal package/ || /^- [^ ]*internal\// { next }
	{ line = $0 }
	gsub(internal, "internal", line) && sub(/.*: changed from /, "", line) &&
		split(line, types, " to ") == 2 && types[1] == types[2] { next }
	NF')
if [ -n "$breaks" ]; then
	printf 'The exported API has changed incompatibly:\n%s\n' "$breaks" >&2
	exit 1
fi
echo "The exported API is compatible with the release."
