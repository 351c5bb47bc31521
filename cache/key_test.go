package cache

import (
	"encoding/hex"
	"net/http"
	"testing"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/storage"
)

// Keys name files in disk stores, so a change to one would orphan what a release stored.
func TestKeysStayAsReleased(t *testing.T) {
	rules := KeyRules{IgnoreQuery: []string{"utm_*"}, SortQuery: true, Headers: []string{"X-Tenant"}, Cookies: []string{"lang"}}
	fields := []string{"X-Tenant: a", "Cookie: lang=fr; x=1", "X-Forwarded-Host: shop.example", "X-Forwarded-Proto: https"}
	keyOf := func(k KeyRules, target string, route origin.Route) storage.Key {
		q := request{r: newRequest(t.Context(), http.MethodGet, target, fields...), route: route}
		q.header = q.r.Header
		newRig(t, Options{Name: "site", Key: k}, nil).cache.identify(&q)
		return q.key
	}
	plain := keyOf(KeyRules{}, "/a", origin.Route{URI: "/a"})
	variant := variantOf([]string{"Cookie", "X-Tenant"}, newRequest(t.Context(), http.MethodGet, "/", fields...).Header)
	for _, c := range []struct {
		name string
		key  storage.Key
		want string
	}{
		{"plain", plain, "3db673a0f28ca942ef25958d275a21d3db62bdae94e240aa0000000000000000"},
		{"rewritten", keyOf(KeyRules{}, "https://Example.com:443/index.php?p=1", origin.Route{URI: "/caf%c3%a9?"}),
			"ce09313a058bb38bbbc7f24e159a477b8dda9daec8c4d3b10000000000000000"},
		{"ruled", keyOf(rules, "/a?z=1&utm_x=2&b", origin.Route{URI: "/a?z=1&utm_x=2&b", Forwarded: true}),
			"4bf1df5b8dd1e438a985f03519c8068d0a04480e7e502c500000000000000000"},
		{"variant", variantKey(plain, variant, "gzip"), "3db673a0f28ca942ef25958d275a21d3db62bdae94e240aad7c63f7e899f8545"},
		{"copy", copyKey(&storage.Meta{Key: plain, ID: 7}, "gzip"), "3db673a0f28ca9421025db9e957aedd047fa1ce414bdaf2ac8273d2c73af38bf"},
	} {
		if got := hex.EncodeToString(c.key[:]); got != c.want {
			t.Errorf("the %s key is %s", c.name, got)
		}
	}
}
