package caddytest

import "testing"

func TestAResourceThatIsAlwaysRefusedIsPassed(t *testing.T) {
	o := newOrigin(t)
	c := startCaddy(t, o, config{site: `
		header >Result {http.respcache.status}
		respcache
		reverse_proxy $ORIGIN
		handle_errors {
			respond "sorry" {err.status_code}
		}`})
	const path, private = "/account", "Cache-Control: private"
	o.on(path, answer(200, "mine", private))
	for range 1000 {
		c.get(path)
	}
	c.get(path).miss().body("mine").header("Result", "MISS").headerHas("Cache-Status", "detail=private")

	o.on(path, hangUp)
	c.get(path).status(502).body("sorry").headerHas("Cache-Status", "detail=origin-error")

	g := newGate(t)
	o.on(path, inParts("first ", g, "second", "Set-Cookie: a=b"))
	body := c.open(path).Body
	readNext(t, body, "first ")
	g.open()
	readRest(t, body, "second")

	o.on(path, fresh("ours"))
	c.get(path).miss().headerHas("Cache-Status", "detail=passed")
	c.get(path).miss().headerHas("Cache-Status", "; stored")
	c.get(path).hit().body("ours")
}
