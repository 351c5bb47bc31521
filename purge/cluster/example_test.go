package cluster_test

import (
	"context"
	"fmt"
	"log"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/purge/cluster"
)

func ExampleJoin() {
	table := purge.NewTable(purge.Options{})
	node, err := cluster.Join(table, cluster.Options{URL: "redis://localhost:6379", Bypass: true})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	res, err := node.Purge(context.Background(), purge.Request{Tags: []string{"product-42"}})
	switch {
	case err != nil:
		fmt.Println("in force, but not on disk:", err)
	case res.Pending != "":
		fmt.Println("still spreading:", res.Pending)
	default:
		fmt.Println("applied by all", res.Nodes.Live, "live nodes")
	}
}

func ExampleOptions_Validate() {
	fmt.Println(cluster.Options{URL: "rediss+sentinel://cache:secret@s1,s2,s3/mymaster"}.Validate())
	fmt.Println(cluster.Options{URL: "redis://cache:secret@r1,r2"}.Validate())
	// Output:
	// <nil>
	// the Redis URL has several hosts; give one, or use redis+sentinel:// or redis+cluster://
}
