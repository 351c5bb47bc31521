package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/purge"
)

// maxHostBytes is the longest name that DNS allows.
const maxHostBytes = 253

// tidy trims a typed selector and makes the checks that all scopes share.
func tidy(raw string) (string, error) {
	s := trim(raw)
	switch {
	case s == "":
		return "", errors.New("it is empty; give a value or leave it out")
	case len(s) > MaxSelectorBytes:
		return "", errLongSelector
	case strings.ContainsRune(s, utf8.RuneError):
		return "", fmt.Errorf("%s: %w", quote(s), errLostCharacter)
	}
	return s, nil
}

// ParseURL reads a URL as people paste it.
func ParseURL(raw string) (purge.URL, error) {
	s, err := tidy(raw)
	if err != nil {
		return purge.URL{}, err
	}
	host, path, query, err := weburl.Parse(s)
	if err != nil {
		return purge.URL{}, fmt.Errorf("%s is not a URL: %s", quote(s), Clip(err.Error(), 240))
	}
	if len(host) > maxHostBytes {
		return purge.URL{}, fmt.Errorf("%s is not a URL: a host name has at most %d characters", quote(s), maxHostBytes)
	}
	return purge.URL{Host: host, Path: path, Query: query}, nil
}

// ParsePrefix reads a URL that stands for itself and all below it.
func ParsePrefix(raw string) (purge.URL, error) {
	u, err := ParseURL(raw)
	if err != nil {
		return purge.URL{}, err
	}
	if strings.HasSuffix(u.Path, "*") {
		return purge.URL{}, wildcardError(raw)
	}
	u.Query = ""
	return u, nil
}

func wildcardError(prefix string) error {
	return fmt.Errorf("%s ends in a wildcard; leave that off, since a prefix covers everything below it", quote(prefix))
}

// ParseHost reads a host name, or the URL of a site's root.
func ParseHost(raw string) (string, error) {
	if addr, err := netip.ParseAddr(trim(raw)); err == nil && addr.Zone() == "" {
		return addr.String(), nil
	}
	u, err := ParseURL(raw)
	if err != nil {
		return "", err
	}
	if u.Path != "/" || u.Query != "" {
		return "", fmt.Errorf("%s is more than a host; give the host alone, or use a prefix", quote(raw))
	}
	return u.Host, nil
}

// ParseTag reads one tag, bare or in double quotes as Cache-Groups has it. Other
// tag headers are split on commas and white space, so only quotes can hold those.
func ParseTag(raw string) (string, error) {
	tag, err := tidy(raw)
	if err != nil {
		return "", err
	}
	name, err := strconv.Unquote(tag)
	quoted := err == nil && tag[0] == '"'
	if quoted {
		tag = name
	}
	switch {
	case tag == "":
		return "", errors.New("the quotes are empty; give a value or leave it out")
	case strings.ContainsFunc(tag, func(r rune) bool { return r < ' ' || r == 0x7f || r == utf8.RuneError }):
		return "", fmt.Errorf("%s has a control character, which no tag can have; give each tag by itself", quote(tag))
	case strings.ContainsFunc(tag, separatesTags) && (!quoted || strings.ContainsFunc(tag, func(r rune) bool { return r > unicode.MaxASCII })):
		return "", fmt.Errorf("%s has a comma or a space, which separate tags; give each tag by itself, or put a Cache-Groups name in double quotes of its own", quote(tag))
	}
	return tag, nil
}

// spellTag returns the text that ParseTag reads as tag.
func spellTag(tag string) string {
	if read, err := ParseTag(tag); err == nil && read == tag {
		return tag
	}
	return strconv.Quote(tag)
}

// separatesTags agrees with the way that a response's tag headers are split.
func separatesTags(r rune) bool { return r == ',' || unicode.IsSpace(r) }

// IsPath reports whether raw is a path with no host.
func IsPath(raw string) bool {
	s := trim(raw)
	return strings.HasPrefix(s, "/") && !strings.HasPrefix(s, "//")
}

// OnHost returns the URL of a bare path on a host that ParseHost returned.
func OnHost(host, path string) string { return purge.URL{Host: host}.String() + trim(path) }
