#!/bin/sh
# Builds the pinned golangci-lint into .tools, unless it is already there.
set -eu

version=2.15.0
tools=$(cd "$(dirname "$0")/.." && pwd)/.tools

if [ "$("$tools/golangci-lint" version --short 2>/dev/null)" != $version ]; then
	echo "Building golangci-lint $version"
	# It runs once or twice, so a quick build matters more than a quick linter.
	GOBIN=$tools go install -gcflags='all=-l -dwarf=false' -ldflags='-s -w' \
		"github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$version"
fi
