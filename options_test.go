package respcache

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/respcache/respcache/cache"
)

func configDecode(t *testing.T, data []byte) *caddy.Config {
	t.Helper()
	cfg := new(caddy.Config)
	if err := caddy.StrictUnmarshalJSON(data, cfg); err != nil {
		t.Fatal(err)
	}
	return cfg
}

func configValidate(t *testing.T, data []byte) error {
	t.Helper()
	return caddy.Validate(configDecode(t, data))
}

// configProvision loads a Caddyfile as Caddy does, short of starting it.
func configProvision(t *testing.T, text string) *App {
	t.Helper()
	ctx, err := caddy.ProvisionContext(configDecode(t, adaptOK(t, text)))
	if err != nil {
		t.Fatal(err)
	}
	loaded, err := ctx.App(appName)
	if err != nil {
		t.Fatal(err)
	}
	app := loaded.(*App)
	t.Cleanup(func() {
		if err := app.Cleanup(); err != nil {
			t.Error(err)
		}
	})
	return app
}

func TestDirectiveReplacesDefaults(t *testing.T) {
	app := configProvision(t, `{
		respcache {
			storage memory shared
			max_object_size 1MiB
			lock_timeout 2s
			bypass /a
			bypass /b
			tag_headers x-tags
			policy rfc9111
			request_directives honor
			default_ttl 1m 404
			force_ttl 2m
			strip_set_cookie
			stale_while_revalidate 3m
			stale_if_error 4m
			keep 5m
			key {
				ignore_query utm_*
				sort_query
				header x-lang
				cookie lang
			}
			refresh background
			encode zstd gzip
			purge_method {
				token one
			}
		}
	}
	:8080 {
		route {
			respcache
			respcache {
				storage memory own
				max_object_size 2MiB
				lock_timeout 0
				bypass /c
				tag_headers y-tags
				policy origin
				request_directives ignore
				default_ttl 0
				force_ttl 0
				stale_while_revalidate 0
				stale_if_error 0
				keep 0
				key
				refresh request_bound
				encode gzip
				purge_method {
					token two
				}
			}
		}
	}`)
	type loaded struct {
		store, refresh, token string
		bypass, encoders      int
	}
	for i, want := range []struct {
		options cache.Options
		loaded  loaded
	}{
		{cache.Options{
			MaxObjectSize: 1 << 20, LockTimeout: 2 * time.Second, TagHeaders: []string{"X-Tags"},
			RFC9111: true, HonorRequestDirectives: true, StripSetCookie: true,
			DefaultTTL: cache.TTL{Duration: time.Minute, Statuses: []int{404}}, ForceTTL: cache.TTL{Duration: 2 * time.Minute},
			StaleWhileRevalidate: 3 * time.Minute, StaleIfError: 4 * time.Minute, Keep: 5 * time.Minute,
			Key: cache.KeyRules{IgnoreQuery: []string{"utm_*"}, SortQuery: true, Headers: []string{"X-Lang"}, Cookies: []string{"lang"}},
		}, loaded{"shared", "background", "one", 2, 2}},
		{cache.Options{
			MaxObjectSize: 2 << 20, LockTimeout: time.Nanosecond, TagHeaders: []string{"Y-Tags"}, StripSetCookie: true, Keep: -1,
		}, loaded{"own", "request_bound", "two", 1, 1}},
	} {
		h := app.handlers[i]
		if got := h.cacheOptions(); !reflect.DeepEqual(got, want.options) {
			t.Errorf("directive %d has\n%+v, want\n%+v", i, got, want.options)
		}
		if got := (loaded{h.store.StoreName(), h.Refresh.Mode, h.PurgeMethod.Token, len(h.bypass), len(h.encoders)}); got != want.loaded {
			t.Errorf("directive %d has %+v, want %+v", i, got, want.loaded)
		}
	}
}

func configJSON(app, handler string) []byte {
	return []byte(`{"apps": {"respcache": {` + app + `}, "http": {"servers": {"s": {"listen": [":8080"],
		"routes": [{"handle": [{` + handler + `, "handler": "respcache"}]}]}}}}}`)
}

func TestJSONMistakes(t *testing.T) {
	const none = `"name": "n"`
	for _, c := range []struct{ app, handler, want string }{
		{``, `"max_object_size": -1`, "1 byte to 1PiB"},
		{``, `"max_object_size": "1,5GB"`, "ambiguous"},
		{``, `"lock_timeout": 5`, "lock_timeout: 5ns is out of range"},
		{``, `"name": "a\nb"`, "control character"},
		{``, `"policy": "strict"`, "origin, rfc9111"},
		{``, `"tag_headers": ["a b"]`, "not a header name"},
		{``, `"force_ttl": {"duration": "1m", "statuses": [99]}`, "200 to 599"},
		{``, `"key": {"cookies": ["a;"]}`, "key: cookies:"},
		{``, `"refresh": {"workers": 2}`, `"mode": "background"`},
		{``, `"refresh": {"mode": "background", "queue": -1}`, "from 1 to"},
		{``, `"encode": [{"format": "gzip"}, {"format": "gzip"}]`, "twice"},
		{``, `"storage": {"module": "disk"}`, "directory is missing"},
		{``, `"storage": {"module": "disk", "dir": "{env.RESPCACHE_UNSET}/c"}`, "RESPCACHE_UNSET"},
		{``, `"storage": {"module": "memory", "eviction": "fifo"}`, "lru, tinylfu"},
		{``, `"purge_method": {}`, "needs allow or token"},
		{`"defaults": {"name": "n"}`, none, `unknown field "name"`},
		{`"defaults": {"keep": "-1s"}`, none, "keep: -1s"},
		{`"max_purge_records": -1`, none, "from 1 to"},
		{`"cluster": {"redis": "{env.RESPCACHE_UNSET}"}`, none, "RESPCACHE_UNSET"},
		{`"cluster": {"redis": "redis://localhost", "on_disconnect": "die"}`, none, "serve, bypass"},
		{`"defaults": {"storage": {"module": "disk", "dir": "c", "max_size": 1000}}`,
			`"storage": {"module": "disk", "dir": "./c/", "max_size": "1KiB"}`, "{max_size 1000B, memory 64MiB, eviction lru} in the defaults"},
	} {
		if err := configValidate(t, configJSON(c.app, c.handler)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("{%s} {%s}: got %v, want %q", c.app, c.handler, err, c.want)
		}
	}
	if err := state.Ready(); err == nil {
		t.Error("a refused config left respcache running")
	}
}

func TestStoreDefinitionsAreComparedByValue(t *testing.T) {
	err := configValidate(t, configJSON(
		`"defaults": {"storage": {"module": "memory", "max_size": "256MiB"}}`,
		`"storage": {"module": "memory", "name": "default", "eviction": "lru"}`))
	if err != nil {
		t.Error(err)
	}
}

func TestSizeFromJSON(t *testing.T) {
	for text, want := range map[string]Size{
		`1024`: 1024, `"1024"`: 1024, `"512MB"`: 512e6, `"1GiB"`: 1 << 30, `"1.5 gb"`: 15e8, `"2\u202fk"`: 2000, `0`: 0, `"1PiB"`: 1 << 50,
	} {
		var got Size
		if err := json.Unmarshal([]byte(text), &got); err != nil || got != want {
			t.Errorf("%s is %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{`-1`, `1.5`, `true`, `""`, `"MB"`, `"1,024MB"`, `"1 000MB"`, `"1.000.000"`, `"0.1B"`, `"2PiB"`, `"NaN"`, `99999999999999999999`} {
		var got Size
		if err := json.Unmarshal([]byte(text), &got); err == nil {
			t.Errorf("%s was read as %d", text, got)
		}
	}
}

func TestPooledEncodersKeepBodiesApart(t *testing.T) {
	encoder := configProvision(t, ":8080 {\nrespcache {\nencode gzip\n}\n}").handlers[0].encoders[0]
	spent := encoder.New(io.Discard)
	spent.Close()
	for _, body := range []string{"first", "second"} {
		var packed bytes.Buffer
		w := encoder.New(&packed)
		if _, err := io.WriteString(spent, "late"); err == nil {
			t.Error("a closed encoder took a write")
		}
		spent.Close()
		if _, err := io.WriteString(w, body); err != nil || w.Close() != nil {
			t.Fatal("encoding failed:", err)
		}
		r, err := gzip.NewReader(&packed)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(r); err != nil || string(got) != body {
			t.Errorf("got %q, %v; want %q", got, err, body)
		}
	}
}
