// Package adminapi holds the plain types that the admin routes and the command
// line share. Those of a purge are in package wire.
package adminapi

import (
	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/purge/cluster"
	"github.com/respcache/respcache/storage"
)

// The size of a page of /respcache/entries.
const (
	DefaultPageSize = 100
	MaxPageSize     = 1000
)

// Stats is the answer of /respcache/stats.
type Stats struct {
	Cache   cache.Stats    `json:"cache"`
	Stores  []StoreStats   `json:"stores"` // by kind and name
	Purge   purge.Stats    `json:"purge"`
	Cluster *cluster.Stats `json:"cluster,omitempty"` // nil outside a cluster
	Advice  []cache.Advice `json:"advice,omitempty"`
}

// StoreStats describes one open store.
type StoreStats struct {
	Name string `json:"name"`
	Kind string `json:"kind"`
	storage.Stats
}
