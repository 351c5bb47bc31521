package respcache

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/adminapi"
	"github.com/respcache/respcache/internal/esi"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/purge/cluster"
)

// metricsCollector reads the process's own counters at each scrape. So they
// survive the new registry of each config, and cost a request nothing extra.
type metricsCollector struct{}

// Describe describes nothing, which registers the collector as unchecked: the
// series come and go with the stores and the cluster.
func (metricsCollector) Describe(chan<- *prometheus.Desc) {}

func (metricsCollector) Collect(ch chan<- prometheus.Metric) {
	out, stats := metricWriter(ch), state.Stats()
	out.requests(stats.Cache)
	out.esi(&esiCounts)
	out.purges(stats.Purge)
	for _, s := range stats.Stores {
		out.store(s)
	}
	if stats.Cluster != nil {
		out.cluster(stats.Cluster)
	}
}

type metricWriter chan<- prometheus.Metric

func (w metricWriter) requests(s cache.Stats) {
	for _, result := range []string{"hit", "miss", "stale", "bypass"} {
		w.counter("requests_total", "Requests, by how the cache answered.", s.Requests[result], prometheus.Labels{"result": result})
	}
	for reason, n := range s.Refusals {
		w.counter("refusals_total", "Responses that were not stored, by reason.", n, prometheus.Labels{"reason": reason})
	}
	for reason, n := range s.Bypasses {
		w.counter("bypasses_total", "Requests that went around the cache, by reason.", n, prometheus.Labels{"reason": reason})
	}
	for reason, n := range s.Stale {
		w.counter("stale_total", "Stale responses, by why they were sent.", n, prometheus.Labels{"reason": reason})
	}
	w.counter("collapsed_requests_total", "Requests that shared another request's fetch.", s.Collapsed, nil)
	w.counter("shared_hits_total", "Look-ups that an entry shared through Redis answered.", s.SharedHits, nil)
	w.counter("revalidations_total", "Entries that the origin confirmed with a 304.", s.Revalidated, nil)
	w.counter("refreshes_launched_total", "Background refreshes started.", s.RefreshesLaunched, nil)
	w.counter("refreshes_dropped_total", "Background refreshes not started.", s.RefreshesDropped, nil)
	w.counter("storage_errors_total", "Storage faults that requests met.", s.StorageErrors, nil)
	w.gauge("fetches_in_flight", "Fetches from the origin now under way.", float64(s.Fetching), nil)

	desc := describeMetric("fill_duration_seconds", "Time taken to fill an entry from the origin.", nil)
	metric, err := prometheus.NewConstHistogram(desc, s.FillTime.Count, s.FillTime.Sum, s.FillTime.Buckets)
	w.send(desc, metric, err)
}

func (w metricWriter) esi(n *esi.Counts) {
	w.counter("esi_pages_total", "Responses that were composed from ESI.", n.Pages.Load(), nil)
	w.counter("esi_includes_total", "ESI includes that those pages had.", n.Includes.Load(), nil)
	w.counter("esi_failed_includes_total", "ESI includes that failed, their alt too.", n.FailedIncludes.Load(), nil)
	w.counter("esi_malformed_tags_total", "ESI tags that were dropped from responses of the origin.", n.MalformedTags.Load(), nil)
}

func (w metricWriter) purges(s purge.Stats) {
	w.counter("purges_total", "Purges applied to this process's table.", s.Purges, nil)
	for scope, n := range s.Records {
		w.gauge("purge_records", "Records in the purge table, by scope.", float64(n), prometheus.Labels{"scope": scope})
	}
	w.gauge("purge_max_records", "The most records that one scope may hold.", float64(s.MaxRecords), nil)
	w.counter("purge_folds_total", "Times that a full scope invalidated everything.", s.Folds, nil)
	w.counter("purge_sweeps_total", "Passes of the reaper.", s.Sweeps, nil)
	w.counter("purge_reaped_entries_total", "Purged entries that the reaper removed.", s.Reaped, nil)
	w.counter("purge_retired_records_total", "Records dropped once a sweep had applied them.", s.Retired, nil)
	w.counter("purge_journal_errors_total", "Faults in reading or writing a purge journal.", s.JournalErrors, nil)
}

func (w metricWriter) store(s adminapi.StoreStats) {
	labels := prometheus.Labels{"store": s.Name, "kind": s.Kind}
	w.gauge("store_bytes", "What a store's entries cost, all told.", float64(s.Bytes), labels)
	w.gauge("store_max_bytes", "A store's max_size.", float64(s.MaxBytes), labels)
	w.gauge("store_entries", "Entries in a store.", float64(s.Entries), labels)
	w.counter("store_evictions_total", "Entries evicted to stay under max_size.", s.Evictions, labels)
	w.counter("store_errors_total", "Faults that a store met in the background.", s.Errors, labels)
}

func (w metricWriter) cluster(s *cluster.Stats) {
	connected := 0.0
	if s.Connected {
		connected = 1
	}
	w.gauge("cluster_connected", "1 while this node is in touch with Redis.", connected, nil)
	w.gauge("cluster_live_nodes", "Nodes that hold a lease.", float64(s.Live), nil)
	w.gauge("cluster_outbox_purges", "Purges that wait to be sent to Redis.", float64(s.Outbox), nil)
	w.gauge("cluster_lag_seconds", "How far this node is behind the fleet's purges.", s.Lag.Seconds(), nil)
	w.counter("cluster_errors_total", "Faults in talking to Redis.", s.Errors, nil)
}

func (w metricWriter) counter(name, help string, value uint64, labels prometheus.Labels) {
	desc := describeMetric(name, help, labels)
	metric, err := prometheus.NewConstMetric(desc, prometheus.CounterValue, float64(value))
	w.send(desc, metric, err)
}

func (w metricWriter) gauge(name, help string, value float64, labels prometheus.Labels) {
	desc := describeMetric(name, help, labels)
	metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, value)
	w.send(desc, metric, err)
}

func (w metricWriter) send(desc *prometheus.Desc, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	w <- metric
}

func describeMetric(name, help string, labels prometheus.Labels) *prometheus.Desc {
	return prometheus.NewDesc("caddy_respcache_"+name, help, nil, labels)
}
