package caddytest

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// startPHP runs php-fpm without extensions until the test ends, and returns its address.
func startPHP(t *testing.T) string {
	t.Helper()
	return startPHPWith(t, "", "-n")
}

// startPHPWith takes further lines for the pool, and further arguments.
func startPHPWith(t *testing.T, pool string, args ...string) string {
	t.Helper()
	program := need(t, "php-fpm", "php-fpm[0-9]*")
	addr, dir := "127.0.0.1:"+freePort(t), t.TempDir()
	conf := filepath.Join(dir, "fpm.conf")
	writeFile(t, conf, "[global]\nerror_log = "+dir+"/fpm.log\n[www]\nlisten = "+addr+"\npm = static\npm.max_children = 3\n"+pool)
	p := spawn(t, exec.Command(program, append(args, "--nodaemonize", "--force-stderr", "--allow-to-run-as-root", "--fpm-config", conf)...))
	eventually(t, "php-fpm to start", func() bool {
		if !p.running() {
			t.Fatalf("php-fpm exited:\n%s", p.log.String())
		}
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
	return addr
}

// needApplication returns the directory of a Debian package. Without it the
// test is skipped, or fails under CI=true.
func needApplication(t *testing.T, name string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves out real applications")
	}
	dir := "/usr/share/" + name
	if _, err := os.Stat(dir + "/index.php"); err != nil {
		need(t, dir+"/index.php")
	}
	return dir
}

// runProgram runs a program to its end, and returns its standard output.
func runProgram(t *testing.T, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, need(t, program), args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %.300q: %v\n%.3000s\n%.3000s", program, args, err, out, &stderr)
	}
	return string(out)
}

const isForm = "Content-Type: application/x-www-form-urlencoded"

// cookieLine returns the Cookie line of a browser that has had this response.
func (r *response) cookieLine() string {
	var pairs []string
	for _, line := range r.headers["Set-Cookie"] {
		pair, _, _ := strings.Cut(line, ";")
		pairs = append(pairs, pair)
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

// capture returns the first group of a pattern that the body must match.
func (r *response) capture(pattern string) string {
	r.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(r.text)
	r.expect(match != nil, "%s in the body", pattern)
	return match[1]
}

func (r *response) bodyWithout(part string) *response {
	r.t.Helper()
	return r.whole().expect(!strings.Contains(r.text, part), "no %q in the body", part)
}

// countRuns is the start of a script. It sets $n to the number of times that
// the script has run for this URI.
const countRuns = `<?php
$uri = $_SERVER['REQUEST_URI'];
$counter = __DIR__ . '/runs-' . md5($uri);
file_put_contents($counter, '.', FILE_APPEND);
$n = filesize($counter);
`

func TestPHPFastCGI(t *testing.T) {
	site := "root * \"$DIR/www\"\nrespcache\nphp_fastcgi " + startPHP(t) + "\nfile_server"
	onBothStores(t, config{site: site}, func(t *testing.T, c *caddy, _ *origin) {
		writeFile(t, c.path("www/index.php"), countRuns+`
			header('Cache-Control: max-age=600');
			if ($uri == '/cookie') setcookie('id', "$n");
			if ($uri == '/short' && $n == 1) header('Content-Length: 1000');
			if ($uri == '/long') echo str_repeat('x', 300000);
			echo "$uri #$n";`)
		c.warm("/a").body("/a #1")
		c.warm("/b?x=1").body("/b?x=1 #1")
		c.warm("/long").body(strings.Repeat("x", 300000) + "/long #1")
		c.purge(`{"url": "$SITE/a"}`)
		c.warm("/a").body("/a #2")
		c.get("/b?x=1").hit()

		c.get("/cookie").miss().header("Set-Cookie", "id=1")
		c.get("/cookie").miss().header("Set-Cookie", "id=2")

		// To FastCGI, a worker that dies looks like a script that has ended.
		short := c.try(t.Context(), "GET", "/short", "")
		short.expect(short.err != nil, "a broken response")
		c.get("/short").miss().body("/short #2")
	})
}

// phpRecipe runs an example whose purge listener is on $PORT2.
func phpRecipe(t *testing.T, name, host, root, script string) (c *caddy, purgeURL string) {
	t.Helper()
	c = startCaddy(t, nil, recipe(t, name, host+" {", "http://:$PORT {", ":6081", ":$PORT2",
		root, `"$DIR/www"`, "unix//run/php/php-fpm.sock", startPHP(t)))
	writeFile(t, c.path("www/index.php"), countRuns+script)
	return c, "http://127.0.0.1:" + c.port2
}

func TestWordPressRecipe(t *testing.T) {
	t.Parallel()
	c, purgeURL := phpRecipe(t, "wordpress", "example.com", "/var/www/wordpress", `echo "$uri #$n", $_SERVER['HTTP_COOKIE'] ?? '';`)
	const host = "Host: example.com"

	c.get("/hello/", host, "Cookie: _ga=1").miss().body("/hello/ #1")
	c.get("/hello/?utm_source=mail", host).hit().body("/hello/ #1")
	c.get("/about/?utm_source=mail", host).miss().body("/about/ #1")

	c.get("/hello/", host, "Cookie: _ga=1; wordpress_logged_in_0f=ann").bypass().body("/hello/ #2_ga=1; wordpress_logged_in_0f=ann")
	c.get("/hello/?preview=true", host).bypass()
	c.get("/wp-admin/", host).bypass()
	c.get("/hello/", host).hit().body("/hello/ #1")

	// try_files has made the request /index.php by the time PHP sees the refresh.
	c.warm("/news/?page=2", host).body("/news/?page=2 #1")
	c.purge(`{"url": "example.com/news/?page=2", "soft": true}`)
	c.get("/news/?page=2", host, "Cookie: _ga=1").stale().body("/news/?page=2 #1")
	c.awaitHit("/news/?page=2", host).body("/news/?page=2 #2")

	c.do("PURGE", purgeURL+"/hello/", host, "X-Purge-Method: default").status(200)
	c.get("/hello/", host).miss().body("/hello/ #3")
	c.get("/about/", host).hit()
	c.do("PURGE", purgeURL+"/.*", host, "X-Purge-Method: regex").status(200)
	c.get("/about/", host).miss()
	c.get(purgeURL+"/about/", host).status(405)
}

func TestAPIPlatformRecipe(t *testing.T) {
	t.Parallel()
	c, purgeURL := phpRecipe(t, "api-platform", "api.example.com", "/srv/api/public", `
		header('Cache-Control: max-age=0, public, s-maxage=3600');
		header('Vary: Accept, Origin');
		header("Surrogate-Key: $uri, /authors/1");
		echo "$uri #$n";`)
	const host = "Host: api.example.com"

	c.get("/books/1", host, "Authorization: Bearer ann").bypass()
	c.warm("/books/1", host).body("/books/1 #2").header("Surrogate-Key", "")
	c.warm("/books/2", host)
	c.do("PURGE", purgeURL, "Surrogate-Key: /books/1, /books").status(200)
	c.get("/books/1", host).miss()
	c.get("/books/2", host).hit()
}
