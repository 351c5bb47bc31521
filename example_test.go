package respcache_test

import (
	"encoding/json"
	"fmt"
	"log"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/respcache/respcache"
)

func ExampleHandler_UnmarshalCaddyfile() {
	var handler respcache.Handler
	err := handler.UnmarshalCaddyfile(caddyfile.NewTestDispenser(`respcache {
		name shop
		storage memory {
			max_size 64MB
		}
	}`))
	if err != nil {
		log.Fatal(err)
	}
	config, err := json.Marshal(&handler)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(config))
	// Output: {"name":"shop","storage":{"max_size":64000000,"module":"memory"}}
}
