#!/bin/sh
# Unpacks the released commit into .tools, unless it is there, and prints the directory.
set -eu

commit=7060352
root=$(cd "$(dirname "$0")/.." && pwd)
dir=$root/.tools/released-$commit

if [ ! -d "$dir" ]; then
	if ! git -C "$root" cat-file -e "$commit^{commit}" 2>/dev/null; then
		echo "This clone lacks the released commit $commit; run git fetch --unshallow." >&2
		exit 1
	fi
	mkdir -p "$dir.part"
	git -C "$root" archive $commit | tar -x -C "$dir.part"
	mv "$dir.part" "$dir"
fi
echo "$dir"
