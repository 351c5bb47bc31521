package caddytest

import (
	"bufio"
	"net/http"
	"strings"
	"testing"
)

func TestListenerWrapperServesBesideAStalledClient(t *testing.T) {
	t.Parallel()
	c := newCaddy(t, nil, config{global: listenerWrapper, site: "respcache\nheader Cache-Control max-age=60\nfile_server"})
	page := strings.Repeat("0123456789abcdef", 400_000)
	writeFile(t, c.path("page.txt"), page)
	c.start()
	read := func(from *bufio.Reader) {
		resp, err := http.ReadResponse(from, nil)
		must(t, err)
		defer resp.Body.Close()
		readRest(t, resp.Body, page)
	}
	stalled := c.dial("/page.txt", "Connection: close")
	for range 3 {
		read(bufio.NewReader(c.dial("/page.txt", "Connection: close")))
	}
	read(bufio.NewReader(stalled))
}
