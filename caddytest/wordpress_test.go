package caddytest

import (
	"html"
	"regexp"
	"strings"
	"sync"
	"testing"
)

// wordpressCrawl has each kind of URL, also those that a change will create.
var wordpressCrawl = strings.Fields(`
	/ /page/2/ /old-1/ /old-2/ /old-3/ /old-4/ /old-8/ /renamed/ /fresh/ /later/ /sample-page/ /old-1/embed/
	/category/news/ /tag/t3/ /author/ann/ /2020/ /2020/04/ /?s=needle
	/feed/ /comments/feed/ /old-1/feed/ /category/news/feed/
	/wp-sitemap.xml /wp-sitemap-posts-post-1.xml /wp-sitemap-taxonomies-post_tag-1.xml
	/wp-json/wp/v2/posts /wp-json/wp/v2/posts/101 /wp-json/wp/v2/posts/103 /?rest_route=/wp/v2/posts/104
	/wp-json/wp/v2/categories /wp-json/wp/v2/comments /wp-json/wp/v2/search?search=needle`)

// embedID matches the random parts of an embed.
var embedID = regexp.MustCompile(`(wp-embed-share-[a-z-]+\d+-|secret=(?:&quot;)?)\w+`)

// crawl checks that each URL equals what PHP gives directly, which leaves the
// pages cached for the next change. It returns the cache's responses.
func (w *wordpress) crawl(after string) map[string]*response {
	w.t.Helper()
	cached, direct := map[string]*response{}, map[string]*response{}
	var wg sync.WaitGroup
	for base, responses := range map[string]map[string]*response{w.base: cached, w.direct: direct} {
		wg.Go(func() {
			for _, target := range wordpressCrawl {
				responses[target] = w.try(w.t.Context(), "GET", base+target, "", "Host: 127.0.0.1:"+w.port, "Cookie: _ga=1")
			}
		})
	}
	wg.Wait()
	for _, target := range wordpressCrawl {
		got, want := cached[target].whole(), direct[target].whole()
		want.expect(want.code < 500, "no server error")
		if got.code != want.code || got.field("Location") != want.field("Location") ||
			embedID.ReplaceAllString(got.text, "$1") != embedID.ReplaceAllString(want.text, "$1") {
			w.t.Errorf("after %s, %s (%d, %s, tags %s) differs from PHP's (%d)",
				after, target, got.code, got.field("X-Cache"), got.field("Cache-Tag"), want.code)
		}
		if got.code == 200 {
			w.get(target).hit()
		}
	}
	return cached
}

func TestWordPress(t *testing.T) {
	t.Parallel()
	w := startWordPress(t)
	ann := w.logIn()
	w.get("/wp-admin/edit.php", ann).status(200) // the first visit writes options
	// The stories share the site, since it takes seconds to install.
	for _, story := range []struct {
		name string
		tell func(w *wordpress, ann string)
	}{{"changes", wordpressChanges}, {"strangers", wordpressStrangers}, {"failed purge", wordpressFailedPurge}} {
		w.row(story.name, func(_ *testing.T, c *caddy, _ string) {
			sub := *w
			sub.caddy = c
			story.tell(&sub, ann)
		})
	}
}

func wordpressChanges(w *wordpress, ann string) {
	w.crawl("the installation")["/old-1/"].status(200).bodyHas("Text 1")

	w.rest("posts/101", "title=Edited&content=A+needle")
	pages := w.crawl("an edit")
	pages["/old-1/"].bodyHas("A needle")
	pages["/?s=needle"].bodyHas("Edited")
	pages["/old-2/"].bodyHas("Edited") // as the previous post
	for _, target := range []string{"/", "/old-3/", "/old-8/", "/sample-page/", "/tag/t3/", "/2020/04/", "/wp-json/wp/v2/posts/103"} {
		pages[target].hit()
	}

	w.rest("posts", "title=Fresh&status=publish")
	w.crawl("publishing")["/"].bodyHas("Fresh")

	w.rest("posts/102", "slug=renamed")
	w.crawl("a new slug")["/old-2/"].status(301)

	w.rest("posts/103", "status=draft")
	w.crawl("unpublishing")["/old-3/"].status(404)

	link := w.get("/wp-admin/edit.php", ann).capture(`(/wp-admin/post\.php\?post=104&amp;action=trash[^"]+)`)
	w.get(html.UnescapeString(link), ann).status(302)
	w.crawl("trashing")["/old-4/"].status(404)

	// The post's time comes without WordPress noticing, as it does on a clock.
	w.command(`$id = wp_insert_post(['post_title' => 'Later', 'post_author' => 1, 'post_status' => 'future', 'post_date' => '2999-01-01']);
		$wpdb->update($wpdb->posts, ['post_date' => '2021-01-01', 'post_date_gmt' => '2021-01-01'], ['ID' => $id]);
		_set_cron_array([]);
		wp_schedule_single_event(1, 'publish_future_post', [$id]);`)
	w.get("/").hit().bodyWithout("Later")
	w.get("/wp-cron.php").status(200) // it answers before it works
	eventually(w.t, "the scheduled post", func() bool { return strings.Contains(w.get("/").text, "Later") })
	w.crawl("a scheduled post")["/later/"].status(200)

	w.send("POST", "/wp-comments-post.php", "comment_post_ID=101&author=Bob&email=bob@example.com&comment=Well+said", isForm).status(302)
	w.crawl("a comment")["/old-1/"].bodyHas("Well said")

	w.command(`wp_update_term(get_cat_ID('News'), 'category', ['name' => 'Bulletins']);`)
	w.crawl("renaming a category")["/old-1/"].bodyHas("Bulletins")

	w.command(`wp_update_nav_menu_item(wp_get_nav_menu_object('Main')->term_id, 0,
		['menu-item-title' => 'Imprint', 'menu-item-url' => '/imprint/', 'menu-item-status' => 'publish']);`)
	w.crawl("a menu change")["/old-8/"].bodyHas("Imprint")

	w.rest("settings", "title=Another+name")
	w.crawl("a new site title")["/feed/"].bodyHas("Another name")

	// A block theme builds its pages from other queries.
	w.command(`switch_theme('twentytwentythree');`)
	w.get(w.direct+"/", "Host: 127.0.0.1:"+w.port).status(200) // it too saves settings on the first view
	w.crawl("a new theme")["/"].bodyHas("wp-block-post-template")
	w.rest("posts/108", "content=Revised")
	pages = w.crawl("an edit under a block theme")
	pages["/"].bodyHas("Revised")
	pages["/old-1/"].hit()
}

func wordpressStrangers(w *wordpress, ann string) {
	// Each visitor asks on a cold cache and on a warm one, with a stranger after each.
	private := func(target, header, secret string) {
		w.t.Helper()
		w.purge(`{"all": true}`)
		for range 2 {
			w.get(target, header).bypass().bodyHas(secret)
			w.get(target, "Cookie: _ga=1").status(200).bodyWithout(secret)
		}
		w.get(target).hit().bodyWithout(secret)
	}
	private("/", ann, "Howdy")

	w.rest("posts/105", "password=sesame&content=The+treasure")
	reader := w.send("POST", "/wp-login.php?action=postpass", "post_password=sesame", isForm, "Referer: "+w.base+"/old-5/").cookieLine()
	private("/old-5/", reader, "The treasure")

	w.command(`$wpdb->query("UPDATE $wpdb->comments SET comment_date_gmt = '2020-01-01'");`) // or the next is a flood
	private("/old-7/", w.send("POST", "/wp-comments-post.php",
		"comment_post_ID=107&author=Cy&email=cy@example.com&comment=Hello&wp-comment-cookies-consent=yes", isForm).status(302).cookieLine(),
		"cy@example.com")

	// Strangers see only the users who have published.
	w.rest("users", "username=dora&email=dora@example.com&password=secret")
	private("/wp-json/wp/v2/users", w.asAdmin, "dora")
	private("/?rest_route=/wp/v2/users", w.asAdmin, "dora")
}

func wordpressFailedPurge(w *wordpress, ann string) {
	const notice = "could not be purged"
	useToken := func(token string) {
		cfg := w.cfg
		cfg.whole = strings.Replace(cfg.whole, "{env.TOKEN}", token, 1)
		w.load(cfg).status(200)
	}
	for title, retry := range map[string]func(){
		"Retried-by-the-admin": func() { w.get("/wp-admin/edit.php", ann).status(200).bodyWithout(notice) },
		"Retried-by-cron": func() {
			w.command(`wp_next_scheduled('respcache_retry') || exit(1); do_action('respcache_retry');`)
		},
	} {
		w.awaitHit("/old-8/")
		useToken("another")
		w.rest("posts/108", "title="+title)
		w.get("/old-8/").hit().bodyWithout(title)
		w.get("/wp-admin/edit.php", ann).bodyHas(notice).bodyHas("status 403")
		w.get("/wp-admin/post.php?post=108&action=edit", ann).bodyHas(`createErrorNotice("The page cache ` + notice)

		useToken("purge-secret")
		retry()
		w.get("/old-8/").miss().bodyHas(title)
		w.get("/wp-admin/edit.php", ann).status(200).bodyWithout(notice)
	}
}
