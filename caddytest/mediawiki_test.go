package caddytest

import (
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"
)

// startMediaWiki installs Debian's MediaWiki on SQLite, behind examples/mediawiki.
func startMediaWiki(t *testing.T) *caddy {
	t.Helper()
	root, dir := needApplication(t, "mediawiki"), t.TempDir()
	settings := dir + "/LocalSettings.php"
	php := startPHPWith(t, "env[MW_CONFIG_FILE] = "+settings+"\n")
	c := startCaddy(t, nil, recipe(t, "mediawiki", "wiki.example.com {", "http://:$PORT {", ":6081", ":$PORT2",
		"/var/www/mediawiki", root, "unix//run/php/php-fpm.sock", php))
	runProgram(t, "php", root+"/maintenance/install.php", "--dbtype=sqlite", "--dbpath="+dir, "--dbname=wiki", "--confpath="+dir,
		"--server="+c.base, "--scriptpath=", "--skins=Vector", "--pass=a-long-secret", "A wiki", "Ann")
	installed, err := os.ReadFile(settings)
	must(t, err)
	writeFile(t, settings, string(installed)+c.expand(`
		$wgUseCdn = true;
		$wgCdnServers = ['127.0.0.1:$PORT2'];
		$wgInternalServer = 'http://127.0.0.1:$PORT';
		$wgArticlePath = '/wiki/$1';
		$wgCacheDirectory = '$DIR/cache';
		$wgDebugLogGroups = [];
		$wgDBerrorLog = false;
		$wgPingback = false;
		$wgJobRunRate = 0; // a job could purge a page at any time
		// All edits fall in one second, however slow the machine, so Last-Modified can't tell them apart.
		$wgHooks['OutputPageCheckLastModified'][] = function (&$times) { $times = ['page' => '20240101000000']; };
	`))
	return c
}

func TestMediaWiki(t *testing.T) {
	t.Parallel()
	c := startMediaWiki(t)
	const page = "/wiki/Notes"
	edit := func(text string) {
		t.Helper()
		c.send("POST", "/api.php", "action=edit&format=json&title=Notes&token=%2B%5C&text="+text, isForm).bodyHas(`"result":"Success"`)
	}

	c.warm("/wiki/Main_Page").status(200)
	for visitor := range 20 {
		c.get("/wiki/Main_Page?utm_source=mail", fmt.Sprintf("Cookie: _ga=%d; consent=%[1]d", visitor)).hit()
	}

	for _, text := range []string{"Version-one", "Version-two", "Version-three"} {
		edit(text)
		c.get(page).miss().bodyHas(text).header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
		c.awaitHit(page).bodyHas(text)
	}

	start := c.get("/api.php?action=query&meta=tokens&type=login&format=json")
	token := strings.ReplaceAll(start.capture(`"logintoken":"([^"]+)"`), `\\`, `\`)
	ann := c.send("POST", "/api.php", "action=login&format=json&lgname=Ann&lgpassword=a-long-secret&lgtoken="+url.QueryEscape(token),
		isForm, start.cookieLine()).bodyHas(`"result":"Success"`).cookieLine()
	const name = `"wgUserName":"Ann"`
	c.purge(`{"all": true}`)
	for range 2 {
		c.get(page, ann).bypass().bodyHas(name)
		c.get(page).status(200).bodyWithout(name)
	}
	c.get(page).hit()
	c.get("/maintenance/install.php").status(403)
}
