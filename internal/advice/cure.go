package advice

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/tracking"
)

var (
	// plainName has nothing that a Caddyfile, a glob or a placeholder gives a meaning to.
	plainName = regexp.MustCompile(`^[A-Za-z0-9_.][A-Za-z0-9_.-]*$`)
	// personalName errs towards yes: a needless bypass costs hits, but an ignored
	// session gives a signed-in user the anonymous page.
	personalName = regexp.MustCompile(`(?i)sess|sid|auth|log(ged|in|on)|sign|token|jwt|[cx]srf|nonce|secret|pass|remember|user|member|account|` +
		`identity|credential|customer|admin|cart|basket|checkout|commerce|saml|oidc|sso|access|key|ticket|preview|wordpress|^__(host|secure)-|` +
		`(^|[^a-z])(u?u?id|sig|hmac|code|state)($|[^a-z])`)
	// contentName has parameters that look personal, but usually choose what the page shows.
	contentName = regexp.MustCompile(`(?i)^((page|post|product|item|category)?_?id|author|keywords?)$`)
)

func (f *finding) problem() string {
	what := fmt.Sprintf("The %s %+q", f.kind, f.name)
	switch {
	case f.effect == NotStored && f.count == 1:
		return what + " kept a response from being stored."
	case f.effect == NotStored:
		return fmt.Sprintf("%s kept %d responses from being stored.", what, f.count)
	case f.pages > 1:
		return fmt.Sprintf("%s splits %d pages into many entries.", what, f.pages)
	case f.count == maxValues:
		return fmt.Sprintf("%s splits the page into many entries: it had %d values or more.", what, f.count)
	}
	return fmt.Sprintf("%s splits the page into many entries: it had %d values.", what, f.count)
}

// cure returns what to do, and the Caddyfile line that does it.
func (f *finding) cure() (text, line string) {
	const condition = " That holds only if no page of the site depends on it."
	switch {
	case f.tracked():
		return "It is a known tracker. Ignore it with this line in key." + condition, "ignore_tracking"
	case !plainName.MatchString(f.name):
		return "No line is offered for a name with such characters. Check that your site uses it at all.", ""
	case f.personal():
		return "It looks like a session, a login or a credential, so never ignore it. " +
			"This line in respcache sends such requests to the origin; if every visitor has one, have the origin give it out later.", f.bypass()
	case f.name == "Origin" && f.kind == Field:
		return "Servers check it for safety, so keep it. If any site may read the page, have the origin send Access-Control-Allow-Origin: * without Vary: Origin.", ""
	case f.kind == Parameter && contentName.MatchString(f.name):
		return "It probably chooses what the page shows. If so, nothing needs to change.", ""
	case f.kind == Cookie:
		text, line = "Ignore it with this line in key.", "ignore_cookie "+f.name
	case f.kind == Parameter:
		text, line = "Ignore it with this line in key.", "ignore_query "+f.name
	default:
		text, line = "Have the origin leave it out of Vary, or remove it with this line in the site, before respcache.", "request_header -"+f.name
	}
	if text += condition; f.sizesDiffer {
		text += " The responses differed in length, so this one may well do."
	}
	return text, line
}

func (f *finding) tracked() bool {
	var globs []string
	switch f.kind {
	case Cookie:
		globs = tracking.Cookies()
	case Parameter:
		globs = tracking.Parameters()
	case Field:
	}
	return slices.ContainsFunc(globs, func(glob string) bool {
		matched, _ := path.Match(glob, f.name) // the list's own test checks its patterns
		return matched
	})
}

func (f *finding) personal() bool {
	if f.kind == Field {
		return rules.IsCredential(f.name) || strings.Contains(strings.ToLower(f.name), "csrf")
	}
	return personalName.MatchString(f.name) && (f.kind != Parameter || !contentName.MatchString(f.name))
}

func (f *finding) bypass() string {
	switch f.kind {
	case Cookie:
		return "bypass header Cookie *" + f.name + "=*"
	case Parameter:
		return "bypass query " + f.name + "=*"
	default:
		return "bypass header " + f.name + " *"
	}
}
