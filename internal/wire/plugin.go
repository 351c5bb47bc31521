package wire

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/respcache/respcache/purge"
)

const magentoHeader = "X-Magento-Tags-Pattern"

// tagHeaders are read whatever the method, so that a client set to another
// method than usual never has its tags taken for a purge of the URL "/".
var tagHeaders = []struct {
	name string
	read func(method, value string) ([]string, error)
	soft bool
}{
	{name: "Surrogate-Key", read: tagList},
	{name: "xkey", read: tagList},
	{name: "xkey-purge", read: tagList},
	{name: "xkey-softpurge", read: tagList, soft: true},
	{name: "Cache-Tag", read: tagList},
	{name: "X-Cache-Tags", read: fosTags},
	{name: "ApiPlatform-Ban-Regex", read: tagPattern(dialect{})},
	{name: magentoHeader, read: tagPattern(dialect{rawDots: true})},
	{name: "X-Cache-Tags-Pattern", read: tagPattern(dialect{bare: true, rawDots: true})},
	{name: "Cache-Tags", read: tagPattern(dialect{bare: true, rawDots: true})},
	{name: "Purge-Cache-Tags", read: tagPattern(dialect{bare: true, rawDots: true})},
}

func tagList(_, value string) ([]string, error) { return strings.FieldsFunc(value, separatesTags), nil }

func tagPattern(d dialect) func(_, value string) ([]string, error) {
	return func(_, value string) ([]string, error) { return d.tags(value) }
}

// fosTags reads a header in which FOSHttpCache sends a pattern to Varnish and a
// list to Symfony.
func fosTags(method, value string) ([]string, error) {
	if method == "BAN" || method != "PURGETAGS" && strings.HasPrefix(value, "(") {
		return dialect{}.tags(value)
	}
	return tagList(method, value)
}

// plugin reads the request of a CMS plugin. from names what marked it as one,
// and is empty for a native request.
func (m Message) plugin() (req purge.Request, from string, err error) {
	// FOSHttpCache narrows a ban with these, by patterns that we don't run.
	for _, name := range []string{"X-Host", "X-Url", "X-Content-Type"} {
		for _, value := range m.Header.Values(name) {
			if m.Method == "BAN" && value != ".*" {
				return req, "", fmt.Errorf("%s: %s is not supported, since patterns are never run; only .* is. Purge by tag, URL or prefix", name, quote(value))
			}
		}
	}
	if req, from, err = m.tags(); from != "" || err != nil {
		return req, from, err
	}

	wordpress := strings.ToLower(m.Header.Get("X-Purge-Method"))
	switch clearCache := m.Header.Values("Clear-Cache"); {
	case m.Method == "BAN" && m.Target == "/" && len(m.Header.Values("X-Url")) == 0:
		// Shopware and Craft name the cache itself in Host.
		return purge.Request{All: true}, "BAN", nil
	case m.Method == "BAN":
		if !strings.HasSuffix(m.Target, "/.*") && !strings.HasSuffix(m.Target, "/*") {
			return req, "", errors.New("BAN needs a header with tags, such as Cache-Tags, or a path that ends in /.*")
		}
		req, err = m.below(strings.TrimSuffix(strings.TrimSuffix(m.Target, "*"), "."))
		return req, "BAN", err
	case m.Method == "PURGEKEYS":
		return req, "", errors.New("PURGEKEYS needs tags in xkey-purge or xkey-softpurge")
	case m.Method == "PURGETAGS":
		return req, "", errors.New("PURGETAGS needs tags in X-Cache-Tags")
	case len(clearCache) > 0:
		if !strings.EqualFold(clearCache[0], "true") && clearCache[0] != "1" {
			return req, "", fmt.Errorf("the header Clear-Cache is %s; send true, or leave it out", quote(clearCache[0]))
		}
		req, err = m.below("/")
		return req, "Clear-Cache", err
	case wordpress == "":
		return purge.Request{}, "", nil
	case wordpress == "default":
		u, err := m.url()
		return purge.Request{URLs: []purge.URL{u}}, "X-Purge-Method", err
	case wordpress == "regex":
		path, ok := strings.CutSuffix(m.Target, ".*")
		if !ok {
			return req, "", fmt.Errorf("X-Purge-Method: regex needs a path that ends in .*, not %s", quote(m.Target))
		}
		req, err = m.below(path)
		return req, "X-Purge-Method", err
	case wordpress == "tags":
		return req, "", errors.New("X-Purge-Method: tags needs tags in X-Cache-Tags-Pattern")
	}
	return req, "", fmt.Errorf("X-Purge-Method: %s is not understood; send default, regex or tags", quote(wordpress))
}

// tags gathers the tags of every header. They are soft only if all ask for it.
func (m Message) tags() (req purge.Request, from string, err error) {
	req.Soft = true
	size := 0
	for _, header := range tagHeaders {
		for _, value := range m.Header.Values(header.name) {
			from, req.Soft = header.name, req.Soft && header.soft
			if size += len(value); size > MaxBytes {
				return req, from, errTooManyBytes
			}
			if header.name == magentoHeader && value == ".*" {
				req.All = true
				continue
			}
			if strings.TrimFunc(value, separatesTags) == "" {
				return req, from, fmt.Errorf("%s is empty; send at least one tag", from)
			}
			tags, err := header.read(m.Method, value)
			if err != nil {
				return req, from, fmt.Errorf("%s: %s: %w", from, quote(value), err)
			}
			if req.Tags = append(req.Tags, tags...); len(req.Tags) > MaxSelectors {
				return req, from, errTooManySelectors
			}
		}
	}
	for _, tag := range req.Tags {
		if len(tag) > MaxSelectorBytes {
			return req, from, errLongSelector
		}
	}
	req.Soft = req.Soft && from != ""
	return req, from, nil
}

// below selects a path of the message's host and all under it. The path came
// in front of a wildcard, and must hold no pattern itself.
func (m Message) below(path string) (purge.Request, error) {
	plain, err := url.PathUnescape(path)
	if err != nil || strings.ContainsAny(plain, operators) {
		return purge.Request{}, fmt.Errorf("the path %s is a pattern, and patterns are never run; send a plain path followed by .*", quote(m.Target))
	}
	u, err := Message{Host: m.Host, Target: path}.url()
	if err != nil {
		return purge.Request{}, err
	}
	if u.Path == "/" {
		return purge.Request{Hosts: []string{u.Host}}, nil
	}
	return purge.Request{Prefixes: []purge.URL{u}}, nil
}
