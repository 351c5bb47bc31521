package esi

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxTag is the longest ESI tag.
const maxTag = 16 << 10

// node is a run of text, or an include.
type node struct {
	text []byte
	// deflated, if set, is text as deflate blocks that can stand anywhere in a stream.
	deflated []byte
	include  *include
}

// include is an esi:include tag.
type include struct {
	src, alt string
	// onError is the onerror attribute, or empty.
	onError string
}

// The marks that the parser looks for.
const (
	tagStart, endTagStart    = "<esi:", "</esi:"
	commentStart, commentEnd = "<!--", "-->"
	esiCommentStart          = "<!--esi"
	cdataStart, cdataEnd     = "<![CDATA[", "]]>"
)

var endOf = map[string]string{commentStart: commentEnd, cdataStart: cdataEnd}

// parser splits a page into nodes as it arrives, in any pieces. It reads each
// byte a bounded number of times. The text of a node is valid only during emit.
type parser struct {
	emit func(node)
	// faults counts the malformed tags, and firstFault says what was wrong with the first.
	faults     int
	firstFault error

	// carry is the end of the last piece, which may be the start of a mark.
	carry []byte
	// until is the mark that ends the plain comment or CDATA section that is open.
	until string
	// tag is the ESI tag so far, while inTag is set.
	tag                           []byte
	inTag, inRemove, inESIComment bool
}

func (p *parser) Write(data []byte) (int, error) {
	rest := data
	// A mark that straddles two pieces is settled in a small buffer, so that the piece is not copied.
	for len(p.carry) > 0 && len(rest) > 0 {
		n := min(len(rest), len(cdataStart))
		joined := slices.Concat(p.carry, rest[:n])
		left := p.scan(joined, false)
		if p.carry = nil; len(left) > n {
			p.carry, rest = left, rest[n:]
		} else {
			rest = rest[n-len(left):]
		}
	}
	if len(rest) > 0 {
		p.carry = bytes.Clone(p.scan(rest, false))
	}
	return len(data), nil
}

// end follows the last piece.
func (p *parser) end() {
	p.scan(p.carry, true)
	switch {
	case p.inTag:
		p.fault(errors.New("the page ends inside an ESI tag"))
	case p.inRemove:
		p.fault(errors.New("esi:remove is never closed"))
	}
}

// scan returns the end of data that can't be judged before more has come.
func (p *parser) scan(data []byte, last bool) (undecided []byte) {
	for len(data) > 0 {
		if p.inTag {
			data = p.scanTag(data)
			continue
		}
		at, mark := p.nextMark(data, last)
		switch mark {
		case "":
			p.text(data[:at])
			return data[at:]
		case commentStart, cdataStart, p.until:
			p.text(data[:at+len(mark)])
			p.until = endOf[mark]
		case tagStart, endTagStart:
			p.text(data[:at])
			p.inTag, p.tag = true, append(p.tag[:0], mark...)
		default:
			p.text(data[:at])
			p.inESIComment = mark == esiCommentStart
		}
		data = data[at+len(mark):]
	}
	return nil
}

// nextMark finds the first mark that matters in the parser's state. With none,
// it returns where one may begin that is cut off by the end of data.
func (p *parser) nextMark(data []byte, last bool) (at int, mark string) {
	marks, starts := []string{tagStart, endTagStart, esiCommentStart, commentStart, cdataStart}, "<"
	if p.until != "" {
		marks, starts = []string{p.until}, p.until[:1]
	} else if p.inESIComment {
		marks, starts = []string{tagStart, endTagStart, commentEnd}, "<-"
	}
	for ; ; at++ {
		i := bytes.IndexAny(data[at:], starts)
		if i < 0 {
			return len(data), ""
		}
		at += i
		for _, mark := range marks {
			if rest := data[at:min(len(data), at+len(mark))]; string(rest) == mark {
				return at, mark
			} else if !last && string(rest) == mark[:len(rest)] {
				return at, ""
			}
		}
	}
}

func (p *parser) text(text []byte) {
	if len(text) > 0 && !p.inRemove {
		p.emit(node{text: text})
	}
}

func (p *parser) fault(err error) {
	if p.faults++; p.faults == 1 {
		p.firstFault = err
	}
}

// scanTag reads on to the end of an ESI tag, which is the first > wherever it stands.
func (p *parser) scanTag(data []byte) (rest []byte) {
	inside, rest, closed := bytes.Cut(data, []byte(">"))
	p.tag = append(p.tag, inside[:min(len(inside), maxTag+1-len(p.tag))]...)
	if closed {
		p.inTag = false
		if err := p.obey(string(p.tag)); err != nil {
			p.fault(err)
		}
	}
	return rest
}

func (p *parser) obey(tag string) error {
	if len(tag) > maxTag {
		return errors.New("an ESI tag is longer than 16 KiB")
	}
	body, closing := strings.CutPrefix(tag, endTagStart)
	body, empty := strings.CutSuffix(strings.TrimPrefix(body, tagStart), "/")
	name := upTo(body, space)
	attributes, err := parseAttributes(body[len(name):])
	switch {
	case err != nil:
		return fmt.Errorf("esi:%.20s: %w", name, err)
	case name == "remove" && !empty && p.inRemove == closing:
		p.inRemove = !closing
	case name != "include" && name != "comment" || closing:
		return fmt.Errorf("%.40s> is not a tag that can stand here", tag)
	case name == "comment", p.inRemove:
	case attributes["src"] == "" || strings.ContainsAny(attributes["src"], space):
		return errors.New("esi:include needs a src without white space")
	default:
		p.emit(node{include: &include{src: attributes["src"], alt: attributes["alt"], onError: attributes["onerror"]}})
	}
	return nil
}

const space = " \t\r\n"

// entities leaves a bare & as it is, which is how Symfony writes one.
var entities = strings.NewReplacer("&amp;", "&", "&lt;", "<", "&gt;", ">", "&quot;", `"`, "&apos;", "'")

func parseAttributes(text string) (map[string]string, error) {
	attributes := map[string]string{}
	for text = strings.TrimLeft(text, space); text != ""; text = strings.TrimLeft(text, space) {
		name := upTo(text, "="+space)
		if _, twice := attributes[name]; twice || name == "" || strings.ContainsAny(name, `"'/<`) {
			return nil, fmt.Errorf("the attribute %.20q is malformed or given twice", name)
		}
		var value string
		var valued, closed bool
		switch text, valued = strings.CutPrefix(text[len(name):], "="); {
		case !valued:
		case strings.HasPrefix(text, `"`), strings.HasPrefix(text, "'"):
			value, text, closed = strings.Cut(text[1:], text[:1])
		default:
			value, text, closed = strings.Cut(text, " ")
		}
		if valued && !closed {
			return nil, fmt.Errorf("the value of %.20s does not end; put it in quotes", name)
		}
		attributes[name] = entities.Replace(value)
	}
	return attributes, nil
}

// upTo returns text as far as the first of those characters.
func upTo(text, chars string) string {
	if i := strings.IndexAny(text, chars); i >= 0 {
		return text[:i]
	}
	return text
}

// parseAll returns the nodes of a whole page.
func parseAll(page []byte) (nodes []node, p *parser) {
	p = &parser{emit: func(n node) { nodes = append(nodes, n) }}
	p.carry = p.scan(page, true)
	p.end()
	return nodes, p
}
