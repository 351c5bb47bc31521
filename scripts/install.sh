#!/bin/sh
# Installs those of the named programs that are missing: on Debian or Ubuntu
# with apt-get, through sudo when not root. Elsewhere it names them and fails.
#
#   scripts/install.sh redis-server php-fpm wrk
set -eu
PATH=$PATH:/usr/sbin:/sbin

has() { command -v "$1" >/dev/null 2>&1; }
has_php_extension() { php -m 2>/dev/null | grep -qx "$1"; }

installed() {
	case $1 in
	chromium) has chromium || has chromium-browser || has google-chrome ;;
	php-fpm) has php-fpm || ls /usr/sbin/php-fpm* >/dev/null 2>&1 ;;
	cc) echo '#include <stdlib.h>' | "${CC:-cc}" -E - >/dev/null 2>&1 ;;
	varnish) has varnishd ;;
	nghttp2-client) has h2load ;;
	wordpress) [ -d /usr/share/wordpress/wp-content/themes/twentytwentyone ] &&
		[ -d /usr/share/wordpress/wp-content/themes/twentytwentythree ] && has_php_extension mysqli ;;
	mediawiki) [ -f /usr/share/mediawiki/index.php ] && has_php_extension pdo_sqlite ;;
	*) has "$1" ;;
	esac
}

system=$(sed -n 's/^ID\(_LIKE\)\{0,1\}=//p' /etc/os-release 2>/dev/null || true)

packages_of() {
	case $1 in
	cc) echo gcc libc6-dev ;;
	chromium) case $system in *ubuntu*) echo chromium-browser ;; *) echo chromium ;; esac ;;
	h2load) echo nghttp2-client ;;
	mariadbd) echo mariadb-server-core ;;
	mediawiki) echo mediawiki php-cli php-sqlite3 ;;
	node) echo nodejs ;;
	phpcs) echo php-codesniffer ;;
	wordpress) echo wordpress wordpress-theme-twentytwentyone wordpress-theme-twentytwentythree php-cli php-mysql php-xml ;;
	varnishd) echo varnish ;;
	*) echo "$1" ;;
	esac
}

missing='' packages=''
for program; do
	if ! installed "$program"; then
		missing="$missing $program"
		packages="$packages $(packages_of "$program")"
	fi
done
[ -n "$missing" ] || exit 0

give_up() {
	echo "Missing:$missing. $1" >&2
	exit 1
}
case $system in
*debian* | *ubuntu*) ;;
*) give_up "Install them with this system's package manager and try again." ;;
esac
sudo=
if [ "$(id -u)" != 0 ]; then
	has sudo || give_up "As root, run: apt-get install$packages"
	sudo=sudo
fi

echo "Installing$packages"
had_apache=$(command -v apache2 || true)

# Debian starts a server when its package is installed, unless this file
# forbids it. The tests run their own, on free loopback ports.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
	trap '$sudo rm -f $policy' EXIT
	trap 'exit 1' HUP INT TERM
	printf '#!/bin/sh\nexit 101\n' | $sudo tee $policy >/dev/null
	$sudo chmod +x $policy
fi

apt="$sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300"
# One unreachable source fails the update, though the others may well be enough.
$apt update || true
# shellcheck disable=SC2086 # a list of words
$apt install -y --no-install-recommends $packages >/dev/null

# Nor should the new servers start at the next boot.
if [ -d /run/systemd/system ]; then
	for package in $packages; do
		case $package in
		redis-server | nginx) units=$package ;;
		wordpress | mediawiki) [ -z "$had_apache" ] || continue; units=apache2 ;; # they depend on a web server
		varnish) units="varnish varnishncsa" ;;
		php-fpm) units=$(cd /lib/systemd/system && echo php*-fpm.service) ;;
		*) continue ;;
		esac
		# shellcheck disable=SC2086 # a list of words
		$sudo systemctl --quiet disable $units || true
	done
fi

for program in $missing; do
	installed "$program" || give_up "apt-get succeeded, but $program is still not to be found."
done
