package refresh_test

import (
	"context"
	"fmt"
	"time"

	"github.com/respcache/respcache/refresh"
)

func Example() {
	scheduler := refresh.NewRequestBound(64, 30*time.Second, nil)
	originAnswers := make(chan struct{})
	revalidate := func(context.Context) {
		<-originAnswers
		fmt.Println("revalidated")
	}

	fmt.Println("first:", scheduler.Schedule("/news", revalidate))
	fmt.Println("second:", scheduler.Schedule("/news", revalidate))
	close(originAnswers)

	if err := scheduler.Close(); err != nil {
		fmt.Println(err)
	}
	// Output:
	// first: true
	// second: false
	// revalidated
}
