package wire

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/respcache/respcache/purge"
)

type scope uint8

const (
	scopeURL scope = iota
	scopePrefix
	scopeHost
	scopeTag
)

// selectorFields maps each field that holds selectors to its scope and shape.
var selectorFields = map[string]struct {
	scope scope
	list  bool
}{
	"url": {scopeURL, false}, "urls": {scopeURL, true}, "files": {scopeURL, true},
	"prefix": {scopePrefix, false}, "prefixes": {scopePrefix, true},
	"host": {scopeHost, false}, "hosts": {scopeHost, true},
	"tag": {scopeTag, false}, "tags": {scopeTag, true},
}

const example = `{"urls": ["example.com/page"]}`

// selector is a value as it was typed, and where it stood.
type selector struct {
	scope scope
	field string
	index int // -1 outside a list
	value string
}

func (s selector) name() string {
	if s.index < 0 {
		return fmt.Sprintf("%q", s.field)
	}
	return fmt.Sprintf("%q[%d]", s.field, s.index)
}

// body is a purge request whose shape is right and whose values are unread.
type body struct {
	selectors []selector
	flags     map[string]bool
}

// ReadBody reads the JSON of a purge request. length is its declared size, or -1.
func ReadBody(r io.Reader, length int64) (purge.Request, error) {
	if length > MaxBytes {
		return purge.Request{}, errTooManyBytes
	}
	data, err := io.ReadAll(io.LimitReader(r, MaxBytes+1))
	if err != nil {
		return purge.Request{}, fmt.Errorf("reading the body: %w", err)
	}
	if len(data) > MaxBytes {
		return purge.Request{}, errTooManyBytes
	}
	text, err := decode(data)
	if err != nil {
		return purge.Request{}, err
	}
	b, err := parseBody(text)
	if err != nil {
		return purge.Request{}, err
	}
	return b.request()
}

// parseBody walks the object itself, because json.Unmarshal would accept
// repeated fields, nulls and names in any case.
func parseBody(text string) (*body, error) {
	if trim(text) == "" {
		return nil, errors.New("the body is empty; send JSON like " + example)
	}
	// White space around the object may be of kinds that JSON does not allow.
	start := strings.Index(text, trim(text))
	text = strings.Repeat("\n", strings.Count(text[:start], "\n")) + trim(text)
	if err := json.Unmarshal([]byte(text), new(json.RawMessage)); err != nil {
		return nil, syntaxError(text, err)
	}
	dec := json.NewDecoder(strings.NewReader(text))
	if first, err := dec.Token(); err != nil || first != json.Delim('{') {
		return nil, errors.New("the body is not a JSON object; send one like " + example)
	}
	b, seen := &body{flags: map[string]bool{}}, map[string]bool{}
	for dec.More() {
		key, err := dec.Token()
		if err != nil {
			return nil, syntaxError(text, err)
		}
		var value json.RawMessage
		if err := dec.Decode(&value); err != nil {
			return nil, syntaxError(text, err)
		}
		name, _ := key.(string)
		if seen[name] {
			return nil, fmt.Errorf("%q is given twice; give it once, with a list if it has several values", name)
		}
		seen[name] = true
		if err := b.set(name, value); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func syntaxError(text string, err error) error {
	line, hint := 1, "send one object like "+example
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		at := min(max(int(syntax.Offset)-1, 0), len(text))
		line += strings.Count(text[:at], "\n")
		switch rest := text[at:]; {
		case strings.HasPrefix(rest, "'"):
			hint = "JSON needs double quotes, and Windows' cmd does not remove single ones; send a file with --data-binary @file"
		case strings.HasPrefix(rest, "\u201c"), strings.HasPrefix(rest, "\u201d"), strings.HasPrefix(rest, "\u201e"):
			hint = `replace the curly quotes with straight ones (")`
		case strings.HasPrefix(rest, "\u00a0"):
			hint = "replace the no-break space with a plain one"
		case strings.HasPrefix(rest, "/"), strings.HasPrefix(rest, "#"):
			hint = "JSON has no comments"
		case strings.HasPrefix(rest, "```"):
			hint = "remove the Markdown code fence"
		case rest != "" && strings.ContainsAny(rest[:1], "]}") && strings.HasSuffix(trim(text[:at]), ","):
			hint = "remove the trailing comma"
		}
	}
	return fmt.Errorf("the body is not valid JSON at line %d: %w; %s", line, err, hint)
}

func (b *body) set(name string, value json.RawMessage) error {
	if name == "all" || name == "purge_everything" || name == "soft" {
		if string(value) != "true" && string(value) != "false" {
			return fmt.Errorf("%q must be true or false, without quotes", name)
		}
		b.flags[name] = string(value) == "true"
		return nil
	}
	field, ok := selectorFields[name]
	if !ok {
		return fmt.Errorf("unknown field %s; the fields are urls, prefixes, hosts, tags, url, prefix, host, tag, all and soft", quote(name))
	}
	values := []json.RawMessage{value}
	if field.list {
		if value[0] != '[' || json.Unmarshal(value, &values) != nil {
			return fmt.Errorf(`%q must be a list of strings, like ["a", "b"]`, name)
		}
		if len(values) == 0 {
			return fmt.Errorf("%q is empty; give a value or leave it out", name)
		}
	}
	if len(b.selectors)+len(values) > MaxSelectors {
		return errTooManySelectors
	}
	for i, v := range values {
		s := selector{scope: field.scope, field: name, index: -1}
		if field.list {
			s.index = i
		}
		if v[0] != '"' || json.Unmarshal(v, &s.value) != nil {
			return fmt.Errorf("%s must be one string, not %s", s.name(), quote(string(v)))
		}
		b.selectors = append(b.selectors, s)
	}
	return nil
}

func (b *body) request() (purge.Request, error) {
	all, hasAll := b.flags["all"]
	everything, hasEverything := b.flags["purge_everything"]
	if hasAll && hasEverything && all != everything {
		return purge.Request{}, errors.New(`"all" and "purge_everything" mean the same, and disagree; give one`)
	}
	req := purge.Request{All: all || everything, Soft: b.flags["soft"]}
	if len(b.selectors) == 0 && !req.All {
		return purge.Request{}, errors.New(`no selector; give "urls", "prefixes", "hosts", "tags" or "all": true`)
	}
	selectors, err := placePaths(b.selectors, req.All)
	if err != nil {
		return purge.Request{}, err
	}
	for _, s := range selectors {
		switch s.scope {
		case scopeURL:
			req.URLs, err = appendParsed(req.URLs, s.value, ParseURL)
		case scopePrefix:
			req.Prefixes, err = appendParsed(req.Prefixes, s.value, ParsePrefix)
		case scopeHost:
			req.Hosts, err = appendParsed(req.Hosts, s.value, ParseHost)
		case scopeTag:
			req.Tags, err = appendParsed(req.Tags, s.value, ParseTag)
		}
		if err != nil {
			return purge.Request{}, fmt.Errorf("%s: %w", s.name(), err)
		}
	}
	return req, nil
}

func appendParsed[T purge.URL | string](list []T, raw string, parse func(string) (T, error)) ([]T, error) {
	v, err := parse(raw)
	return append(list, v), err
}

// placePaths puts bare paths on the host that the field "host" names.
func placePaths(selectors []selector, all bool) ([]selector, error) {
	var host string
	var rest []selector
	for _, s := range selectors {
		if s.field != "host" {
			rest = append(rest, s)
			continue
		}
		var err error
		if host, err = ParseHost(s.value); err != nil {
			return nil, fmt.Errorf(`"host": %w`, err)
		}
	}
	const ambiguous = `"host" beside %s is ambiguous: it goes only with a "url" or "prefix" that is a bare path; to purge the host as well, use "hosts"`
	switch {
	case host != "" && all:
		return nil, fmt.Errorf(ambiguous, `"all"`)
	case host == "" || len(rest) == 0:
		return selectors, nil
	}
	for i, s := range rest {
		if s.scope != scopeURL && s.scope != scopePrefix || !IsPath(s.value) {
			return nil, fmt.Errorf(ambiguous, s.name())
		}
		rest[i].value = OnHost(host, s.value)
	}
	return rest, nil
}
