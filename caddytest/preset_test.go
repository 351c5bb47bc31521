package caddytest

import "testing"

func TestPresetsBypass(t *testing.T) {
	t.Parallel()
	type request struct{ target, header string }
	const tracked = "Cookie: _ga=1; consent=yes; wordpress_test_cookie=1; wikiUserName=Ann"
	personal := map[string][]request{
		"wordpress": {
			{"/", "Authorization: Basic YTpi"}, {"/", "X-WP-Nonce: 1"}, {"/", "X-HTTP-Method-Override: OPTIONS"},
			{"/", "Cookie: a=1; wordpress_logged_in_0f=ann"}, {"/", "Cookie: wp-postpass_0f=1"},
			{"/", "Cookie: comment_author_email_0f=1"}, {"/", "Cookie: wp_woocommerce_session_0f=1"},
			{"/wp-admin", tracked}, {"/blog/wp-admin/edit.php", tracked}, {"/blog/wp%2Dlogin.php", tracked},
			{"/xmlrpc.php", tracked}, {"/login", tracked}, {"/?p=1&preview=true", tracked}, {"/?a=;&add-to-cart=1", tracked},
			{"/blog/wp-json/wc/store/v1/cart", tracked}, {"/?rest_route=%2Fwc%2Fstore%2Fv1%2Fcart", tracked},
			{"/?rest_route=/wp/v2/posts/1&password=x", tracked}, {"/?rest_route=/wp/v2/users", "Authorization: Basic YTpi"},
		},
		"mediawiki": {
			{"/", "Authorization: Bearer a"}, {"/", "Cookie: a=1; wiki_session=1"}, {"/", "Cookie: wikiUserID=1"},
			{"/", "Cookie: wikiToken=1"}, {"/", "Cookie: UseCDNCache=false"}, {"/w/img_auth.php/a.png", tracked},
		},
	}
	const rewrite = "rewrite /login /wp-login.php\n@pretty not path /wp-login.php\nrewrite @pretty /index.php?\n"
	for name, requests := range personal {
		cache := "respcache {\npreset " + name + "\n}\n"
		for order, lines := range map[string]string{"after": rewrite + cache, "before": cache + rewrite} {
			t.Run(name+" "+order+" a rewrite", func(t *testing.T) {
				t.Parallel()
				c := startCaddy(t, nil, config{
					cache: "bypass header X-Staff *\nkey {\ncookie currency\n}",
					site:  "route {\n" + lines + "header Cache-Control max-age=60\nrespond \"page {header.Cookie}\"\n}",
				})
				for _, target := range []string{"/", "/wp-administration/", "/wp-sitemap.xml", "/?s=preview", "/?rest_route=/wp/v2/posts"} {
					c.get(target, tracked).miss().body("page ")
					c.get(target).hit()
				}
				for _, r := range requests {
					if r.target != "/login" || order == "after" {
						c.get(r.target, r.header).bypass()
					}
				}
				// The global rules still hold.
				c.get("/", "X-Staff: 1", "Cookie: a=1").bypass().body("page a=1")
				c.get("/", "Cookie: a=1; currency=eur").miss().body("page currency=eur")
			})
		}
	}
}

func TestPresetTurnsOffGlobalOverrides(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	o.on("/cart", answer(200, "cart", "Cache-Control: no-cache, must-revalidate, max-age=0"))
	o.on("/form", answer(200, "form", "Set-Cookie: PHPSESSID=1"))
	c := startCaddy(t, o, config{cache: "force_ttl 1h\nstrip_set_cookie", site: "respcache {\npreset wordpress\n}\nreverse_proxy $ORIGIN"})
	c.get("/cart").miss().headerHas("Cache-Status", "detail=no-cache")
	c.get("/form").miss().headerHas("Cache-Status", "detail=set-cookie")
}
