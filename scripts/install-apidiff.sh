#!/bin/sh
# Builds the pinned apidiff into .tools, unless it is already there.
set -eu

version=v0.0.0-20261121134650-e1094eeca1b5
tools=$(cd "$(dirname "$0")/.." && pwd)/.tools

# It reads the compiler's export data, so a new Go needs a new build.
built=$(go version -m "$tools/apidiff" 2>/dev/null | awk 'NR == 1 { go = $NF } $1 == "mod" { print go, $3 }')
if [ "$built" != "$(go env GOVERSION) $version" ]; then
	echo "Building apidiff $version"
	GOBIN=$tools go install -ldflags='-s -w' "golang.org/x/exp/cmd/apidiff@$version"
fi
