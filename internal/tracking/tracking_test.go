package tracking

import (
	"os"
	"path"
	"strings"
	"testing"
)

func TestNoSessionOrConsentCookieIsListed(t *testing.T) {
	for _, name := range strings.Fields(`PHPSESSID JSESSIONID ASP.NET_SessionId laravel_session XSRF-TOKEN csrftoken sessionid connect.sid
		_gitlab_session _gateway_session _gac wordpress_logged_in_1 wiki_session X-Magento-Vary cf_clearance hubspotutk
		CookieConsent OptanonConsent euconsent-v2 cookieyes-consent cmplz_marketing mtm_consent _pk_consent`) {
		for _, glob := range Cookies() {
			if matched, err := path.Match(glob, name); matched || err != nil {
				t.Errorf("%s matches %s (%v)", glob, name, err)
			}
		}
	}
}

func TestTheManualHasTheTable(t *testing.T) {
	manual, err := os.ReadFile("../../docs/visitors.md")
	if err != nil {
		t.Fatal(err)
	}
	cell := func(names []string) string {
		if len(names) == 0 {
			return " "
		}
		return " `" + strings.Join(names, "`, `") + "` "
	}
	for _, s := range Sources {
		if row := "| " + s.Name + " |" + cell(s.Cookies) + "|" + cell(s.Parameters) + "|"; !strings.Contains(string(manual), row) {
			t.Errorf("docs/visitors.md lacks\n%s", row)
		}
	}
}
