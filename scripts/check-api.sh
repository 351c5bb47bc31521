#!/bin/sh
# Fails if the exported Go API has changed in a way that breaks users of the released commit.
set -eu

version=v0.0.0-20261121134650-e1094eeca1b5
module=github.com/respcache/respcache
cd "$(dirname "$0")/.."
apidiff=$PWD/.tools/apidiff
released=$(scripts/released.sh)

[ -x "$apidiff" ] || GOBIN=$PWD/.tools go install -ldflags='-s -w' "golang.org/x/exp/cmd/apidiff@$version"
[ -s "$released.api" ] || (cd "$released" && "$apidiff" -m -w "$released.api" $module)

report=$("$apidiff" -m -incompatible "$released.api" $module 2>&1) || {
	echo "$report" >&2
	exit 1
}
# Cache.Serve takes types of internal/origin, which no other module can name.
breaks=$(echo "$report" | grep -v -e '^Ignoring internal package' -e '^- [^ ]*internal/origin\.' -e '^$' || true)
if [ -n "$breaks" ]; then
	printf 'The exported API has changed incompatibly:\n%s\n' "$breaks" >&2
	exit 1
fi
echo "The exported API is compatible with the release."
