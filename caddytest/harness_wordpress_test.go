package caddytest

import (
	"encoding/base64"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// wordpress is Debian's WordPress with the plugin, behind examples/wordpress.
// It has the posts old-1 to old-8, with the IDs 101 to
// 108, a page, a menu and the category "news".
type wordpress struct {
	*caddy
	root string
	// direct is the base URL of the same site without the cache.
	direct string
	// asAdmin is the Authorization line of the user ann, whose login password is "secret".
	asAdmin string
}

// startMariaDB returns the socket of an empty server that lets everybody in.
func startMariaDB(t *testing.T) string {
	t.Helper()
	program, dir := need(t, "mariadbd"), t.TempDir()
	socket := filepath.Join(dir, "s")
	args := []string{
		"--no-defaults", "--datadir=" + dir, "--tmpdir=" + dir, "--socket=" + socket, "--skip-networking", "--skip-grant-tables",
		"--skip-innodb", "--default-storage-engine=MyISAM",
	}
	if os.Getuid() == 0 {
		args = append(args, "--user=root")
	}
	must(t, os.Mkdir(filepath.Join(dir, "wp"), 0o700)) // a directory is a database
	p := spawn(t, exec.Command(program, args...))
	t.Cleanup(p.kill) // it ignores an interrupt
	eventually(t, "MariaDB to start", func() bool {
		if !p.running() {
			t.Fatalf("MariaDB exited:\n%s", p.log.String())
		}
		conn, err := net.Dial("unix", socket)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
	return socket
}

const wordpressConfig = `<?php
define('DB_NAME', 'wp');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:$SOCKET');
define('WP_HOME', 'http://127.0.0.1:$PORT');
define('WP_SITEURL', WP_HOME);
define('WP_DEFAULT_THEME', 'twentytwentyone');
define('WP_ENVIRONMENT_TYPE', 'local');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
define('AUTOMATIC_UPDATER_DISABLED', true);
define('RESPCACHE_PURGE_URL', 'http://127.0.0.1:$PORT2');
define('RESPCACHE_PURGE_TOKEN', 'purge-secret');
$table_prefix = 'wp_';
function wp_mail() { return true; }
defined('ABSPATH') || define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
`

const wordpressContent = `
$news = wp_insert_term('News', 'category')['term_id'];
foreach (range(1, 8) as $n) {
	wp_insert_post(['import_id' => 100 + $n, 'post_title' => "Old $n", 'post_content' => "Text $n", 'post_status' => 'publish',
		'post_author' => 1, 'post_date' => "2020-0$n-01 12:00:00", 'post_category' => [$n % 2 ? $news : 1], 'tags_input' => ["t$n"]]);
}
$menu = wp_create_nav_menu('Main');
wp_update_nav_menu_item($menu, 0, ['menu-item-title' => 'Start', 'menu-item-url' => '/', 'menu-item-status' => 'publish']);
set_theme_mod('nav_menu_locations', ['primary' => $menu]);
update_option('posts_per_page', 4);
update_option('comment_previously_approved', 0);
update_option('default_pingback_flag', 0);
_set_cron_array([]);
flush_rewrite_rules(false);
echo WP_Application_Passwords::create_new_application_password(1, ['name' => 'test'])[0];`

// startWordPress installs a site, offline, and runs it until the test ends.
func startWordPress(t *testing.T) *wordpress {
	t.Helper()
	w := &wordpress{root: filepath.Join(t.TempDir(), "www")}
	runProgram(t, "cp", "-RL", needApplication(t, "wordpress"), w.root)
	socket, php, directPort := startMariaDB(t), startPHPWith(t, ""), freePort(t)

	cfg := recipe(t, "wordpress", "example.com {", "http://:$PORT {", ":6081", ":$PORT2", "/var/www/wordpress", `"`+w.root+`"`,
		"unix//run/php/php-fpm.sock", php, "allow 127.0.0.1", "allow 127.0.0.1\ntoken {env.TOKEN}")
	cfg.whole += "http://:" + directPort + " {\nroot * \"" + w.root + "\"\nphp_fastcgi " + php + "\nfile_server\n}\n"
	cfg.env = []string{"TOKEN=purge-secret"}
	w.caddy, w.direct = startCaddy(t, nil, cfg), "http://127.0.0.1:"+directPort

	plugin, err := os.ReadFile("../integrations/wordpress/respcache.php")
	must(t, err)
	writeFile(t, w.root+"/wp-content/mu-plugins/respcache.php", string(plugin))
	writeFile(t, w.root+"/wp-content/mu-plugins/offline.php", `<?php
		add_filter('pre_http_request', fn($r, $args, $url) => $url === RESPCACHE_PURGE_URL ? $r : new WP_Error('offline'), 10, 3);`)
	writeFile(t, w.root+"/wp-config.php", strings.ReplaceAll(w.expand(wordpressConfig), "$SOCKET", socket))
	w.script(`define('WP_INSTALLING', true);`, `require ABSPATH . 'wp-admin/includes/upgrade.php';
		wp_install('A site', 'ann', 'ann@example.com', true, '', 'secret');
		update_option('permalink_structure', '/%postname%/');`)
	w.asAdmin = "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("ann:"+w.command(wordpressContent)))
	w.get(w.direct+"/", "Host: 127.0.0.1:"+w.port).status(200) // the theme saves a setting on the first view
	return w
}

// command runs PHP inside WordPress from the command line, as WP-CLI does, and returns what it prints.
func (w *wordpress) command(code string) string {
	w.t.Helper()
	return w.script("", code)
}

func (w *wordpress) script(beforeLoading, code string) string {
	w.t.Helper()
	return runProgram(w.t, "php", "-r", `$_SERVER['HTTP_HOST'] = '127.0.0.1';`+beforeLoading+`require '`+w.root+`/wp-load.php';`+code)
}

// rest posts a form to the REST API as the administrator.
func (w *wordpress) rest(route, form string) *response {
	w.t.Helper()
	r := w.send("POST", "/wp-json/wp/v2/"+route, form, isForm, w.asAdmin)
	return r.expect(r.code/100 == 2, "success")
}

// logIn returns the administrator's Cookie line.
func (w *wordpress) logIn() string {
	w.t.Helper()
	return w.send("POST", "/wp-login.php", "log=ann&pwd=secret", isForm).status(302).cookieLine()
}
