package routes

import (
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/encode"
)

// siteEncode returns the encode handler that compresses every response of the
// directive, if there is one and nothing in front reads bodies.
func (a *analysis) siteEncode() (found *encode.Encode) {
	for i, rd := range a.visits {
		var nearest *encode.Encode
		at := rd.steps[rd.cache]
		for _, s := range rd.steps[:rd.cache] {
			if s.shadowed || !at.canFollow(s) {
				continue
			}
			if name := moduleName(s.handler); name == "templates" || name == "intercept" {
				return nil
			}
			if h, ok := s.handler.(*encode.Encode); ok {
				nearest = h
				if len(s.conditionsBeyond(at))+len(s.rivalsBeyond(at)) > 0 || s.responseBeyond(at) != nil {
					nearest = nil
				}
			}
		}
		if i > 0 && nearest != found {
			return nil
		}
		found = nearest
	}
	return found
}
