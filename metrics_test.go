package respcache

import (
	"os"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"

	"github.com/respcache/respcache/purge"
)

// scrapeMetrics returns our series in the running config's registry, as
// name{label values}, without the prefix.
func scrapeMetrics(t *testing.T) map[string]float64 {
	t.Helper()
	ctx := caddy.ActiveContext()
	families, err := ctx.GetMetricsRegistry().Gather()
	if err != nil {
		t.Fatal(err)
	}
	series := map[string]float64{}
	for _, family := range families {
		name, ours := strings.CutPrefix(family.GetName(), "caddy_respcache_")
		for _, m := range family.GetMetric() {
			var values []string
			for _, label := range m.GetLabel() {
				values = append(values, label.GetValue())
			}
			if ours {
				series[name+"{"+strings.Join(values, ",")+"}"] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	return series
}

func TestMetricsCountAcrossReloads(t *testing.T) {
	r := newConfigRig(t)
	r.load("", "bypass path /")
	before := scrapeMetrics(t)
	r.expect("BYPASS")
	r.load("", "max_object_size 1")
	r.expect("MISS")
	r.load("", "")
	r.expect("MISS")
	r.expect("HIT")
	r.load("", "")
	r.expect("HIT")
	if _, err := state.Shared.Purge(t.Context(), purge.Request{Tags: []string{"metrics"}}); err != nil {
		t.Fatal(err)
	}
	after := scrapeMetrics(t)
	for name, want := range map[string]float64{
		"requests_total{hit}": 2, "requests_total{miss}": 2, "requests_total{bypass}": 1, "requests_total{stale}": 0,
		"bypasses_total{matcher}": 1, "refusals_total{too-large}": 1, "fill_duration_seconds{}": 1,
		"store_entries{memory,default}": 1, "purges_total{}": 1,
	} {
		if value, ok := after[name]; !ok || value-before[name] != want {
			t.Errorf("%s went from %v to %v (present: %v), want a rise of %v", name, before[name], value, ok, want)
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	r := newConfigRig(t)
	r.load("cluster redis "+configSilentRedis(t), "")
	manual, err := os.ReadFile("docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	series := scrapeMetrics(t)
	if connected, ok := series["cluster_connected{}"]; !ok || connected != 0 {
		t.Errorf("cluster_connected is %v (present: %v) without Redis", connected, ok)
	}
	for name := range series {
		if name, _, _ = strings.Cut(name, "{"); !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("docs/configuration.md lacks %s", name)
		}
	}
}
