package wire

import "testing"

func FuzzCacheInvalidate(f *testing.F) {
	f.Add("/*, /p/1/, https://a.test/b?c, https://other.test/*, //other.test/x, /tag/a*")
	f.Fuzz(func(t *testing.T, value string) {
		req, _ := ParseCacheInvalidate("a.test", []string{value})
		hosts := req.Hosts
		for _, u := range append(req.URLs, req.Prefixes...) {
			hosts = append(hosts, u.Host)
		}
		for _, host := range hosts {
			if host != "a.test" {
				t.Errorf("%q purges on %s", value, host)
			}
		}
		if req.All || len(req.Tags) > 0 {
			t.Errorf("%q purges %+v", value, req)
		}
	})
}
