package wire

import (
	"errors"
	"strings"
)

// Varnish clients send their tags as a regular expression. The functions here
// read the list back out of the shapes that those clients write, and run nothing.

var errPattern = errors.New("it is not a plain list of tags, and patterns are never run; name each tag in full")

// The ways in which clients say "a tag starts here" and "a tag ends here".
var (
	tagStarts = []string{`(^|,)`, `(^|\,)`}
	tagEnds   = []string{`(,|$)`, `($|\,)`, `(\,|$)`, `($|,)`, `(,.+)?$`}
)

// dialect says how a client writes its pattern.
type dialect struct {
	// bare allows a|b, with nothing that marks where a tag ends.
	bare bool
	// rawDots is for clients that escape nothing, so that a dot is only a dot.
	rawDots bool
}

// tags reads term|term|..., where a term is [start] (tag | "(" tag|... ")") end,
// perhaps in parentheses of its own.
func (d dialect) tags(pattern string) ([]string, error) {
	s := scanner{dialect: d, rest: pattern}
	for {
		if !s.term() {
			return nil, errPattern
		}
		if s.rest == "" {
			return s.found, nil
		}
		if !s.take("|") {
			return nil, errPattern
		}
	}
}

type scanner struct {
	dialect
	rest  string
	found []string
}

func (s *scanner) term() bool {
	wrapped := strings.HasPrefix(s.rest, "((") && s.take("(")
	s.take(tagStarts...)
	grouped := s.take("(")
	for {
		if !s.literal() {
			return false
		}
		if !grouped || !s.take("|") {
			break
		}
	}
	return (!grouped || s.take(")")) && (s.take(tagEnds...) || s.bare) && (!wrapped || s.take(")"))
}

// literal reads text up to the next operator, undoing PHP's preg_quote.
func (s *scanner) literal() bool {
	var text []byte
	for ; s.rest != ""; s.rest = s.rest[1:] {
		c := s.rest[0]
		if c == '\\' && len(s.rest) > 1 && strings.IndexByte(`.\+*?[^]$(){}=!<>|:-#/,`, s.rest[1]) >= 0 {
			s.rest = s.rest[1:]
			c = s.rest[0]
		} else if strings.IndexByte(operators, c) >= 0 || c == '.' && !s.rawDots {
			break
		}
		text = append(text, c)
	}
	// The response's header was split in the same way, so these are what it is stored under.
	tags := strings.FieldsFunc(string(text), separatesTags)
	s.found = append(s.found, tags...)
	return len(tags) > 0
}

// operators leaves out the dot, which is common in tags and paths.
const operators = `\+*?[^]$(){}|`

func (s *scanner) take(options ...string) bool {
	for _, option := range options {
		if rest, ok := strings.CutPrefix(s.rest, option); ok {
			s.rest = rest
			return true
		}
	}
	return false
}
