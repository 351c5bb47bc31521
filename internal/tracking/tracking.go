// Package tracking lists the cookies and query parameters that only analytics
// and advertising scripts read. docs/visitors.md has the same table.
//
// Nothing here may be a session or consent cookie: a server could read those.
package tracking

// Source is one service, with path.Match patterns for the names that it uses.
type Source struct {
	Name                string
	Cookies, Parameters []string
}

// Sources is what ignore_tracking ignores.
var Sources = []Source{
	{"Campaign links", nil, []string{"utm_*"}},
	{"Google Analytics", []string{"_ga", "_ga_*", "_gid", "_gat", "_gat_*", "_dc_gtm_*", "__utm[abctvz]"}, []string{"_ga", "_gl"}},
	{"Google Ads", []string{"_gcl_*", "_gac_*", "__gads", "__gpi", "__eoi"}, []string{"gclid", "gclsrc", "dclid", "gbraid", "wbraid", "gad_source", "gad_campaignid", "srsltid"}},
	{"Meta", []string{"_fbp", "_fbc"}, []string{"fbclid", "igshid"}},
	{"Microsoft", []string{"_uetsid", "_uetvid", "_uetmsclkid", "_clck", "_clsk"}, []string{"msclkid"}},
	{"TikTok", []string{"_ttp", "_tt_enable_cookie"}, []string{"ttclid"}},
	{"X", nil, []string{"twclid"}},
	{"LinkedIn", []string{"li_fat_id"}, []string{"li_fat_id"}},
	{"Pinterest", []string{"_pin_unauth", "_epik"}, []string{"epik"}},
	{"Reddit", []string{"_rdt_uuid"}, []string{"rdt_cid"}},
	{"Snapchat", []string{"_scid", "_scid_r"}, nil},
	{"Yandex", []string{"_ym_*"}, []string{"yclid"}},
	{"Matomo", []string{"_pk_id*", "_pk_ses*", "_pk_ref*"}, []string{"mtm_*", "pk_campaign", "pk_kwd", "pk_source", "pk_medium"}},
	{"Hotjar", []string{"_hj*"}, nil},
	{"HubSpot", []string{"__hstc", "__hssc", "__hssrc"}, []string{"_hsenc", "_hsmi", "hsa_*"}},
	{"Mailchimp", nil, []string{"mc_cid", "mc_eid"}},
	{"Adobe Analytics", []string{"AMCV_*", "AMCVS_*", "s_cc", "s_sq", "s_fid"}, []string{"s_kwcid", "ef_id"}},
	{"Mixpanel", []string{"mp_*_mixpanel"}, nil},
}

// Cookies returns the patterns of all sources.
func Cookies() (all []string) {
	for _, s := range Sources {
		all = append(all, s.Cookies...)
	}
	return all
}

// Parameters returns the patterns of all sources.
func Parameters() (all []string) {
	for _, s := range Sources {
		all = append(all, s.Parameters...)
	}
	return all
}
