package respcache

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

const anyNumber = math.MaxInt

// option is one kind of line in a block.
type option struct {
	name    string
	repeats bool
	// misplaced marks a name that is known only to say where it belongs.
	misplaced bool
	// parse gets the tokens of the line and its block, with the cursor on the name.
	parse func(*caddyfile.Dispenser) error
}

func (o option) repeatable() option {
	o.repeats = true
	return o
}

// parseBlock reads the block, if any, that follows the arguments of header.
func parseBlock(d *caddyfile.Dispenser, header string, options ...option) error {
	if d.NextArg() {
		return d.Errf("unexpected argument %q; write `%s`, and any options on lines of their own in a block", d.Val(), header)
	}
	seen := map[string]caddyfile.Token{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		name := d.Val()
		i := slices.IndexFunc(options, func(o option) bool { return o.name == name })
		if i < 0 {
			return d.Errf("unknown option %q; `%s` takes %s", name, header, optionNames(options))
		}
		if first, ok := seen[name]; ok && !options[i].repeats {
			return d.Errf("%s is already set at %s:%d; give it once", name, first.File, first.Line)
		}
		seen[name] = d.Token()

		line := d.NewFromNextSegment()
		line.Next()
		if err := options[i].parse(line); err != nil {
			return err
		}
		if line.Next() {
			return line.Errf("%s: unexpected %q; it takes no block, and each option has a line of its own", name, line.Val())
		}
	}
	return nil
}

// checkAfterEach runs check after each of the options, so that its error names the line.
func checkAfterEach(check func() error, options ...option) []option {
	for i, o := range options {
		options[i].parse = func(d *caddyfile.Dispenser) error {
			if err := o.parse(d); err != nil {
				return err
			}
			if err := check(); err != nil {
				return d.WrapErr(err)
			}
			return nil
		}
	}
	return options
}

func optionNames(options []option) string {
	var names []string
	for _, o := range options {
		if !o.misplaced {
			names = append(names, o.name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, ", ")
}

func errorAt(token caddyfile.Token, err error) error {
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return d.WrapErr(err)
}

// checkTypography refuses what word processors and legacy encodings leave in
// a file, which would otherwise become part of a name, path or secret. It
// quotes no token, since one may be a secret.
func checkTypography(d *caddyfile.Dispenser) error {
	defer d.Reset()
	for d.Next() {
		for _, r := range d.Val() {
			switch {
			case r == utf8.RuneError || r == 0:
				return d.Err("this line is not UTF-8; save the file as UTF-8")
			case d.Token().Quoted():
			case strings.ContainsRune("“”„‟‘’‚«»", r):
				return d.Errf(`this line has the typographic quote %c; quote with " instead, and put " around a value that really contains one`, r)
			case unicode.Is(unicode.Cf, r):
				return d.Errf("this line has the invisible character %U; delete it or retype the line", r)
			}
		}
	}
	return nil
}

// argsOption is a line with from least to most arguments and no block.
func argsOption(name, usage string, least, most int, set func([]string) error) option {
	return option{name: name, parse: func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) < least || len(args) > most {
			hint := ""
			if most == 1 && len(args) > 1 {
				hint = `, with " around a value that has spaces`
			}
			return d.Errf("%s: wrong number of arguments; write it as `%s`%s", name, strings.TrimSpace(name+" "+usage), hint)
		}
		if err := set(args); err != nil {
			return d.WrapErr(within(name, err))
		}
		return nil
	}}
}

func misplacedOption(name, advice string) option {
	return option{name: name, misplaced: true, parse: func(d *caddyfile.Dispenser) error {
		return d.Errf("%s: %s", name, advice)
	}}
}

func flagOption(name string, set func()) option {
	return argsOption(name, "", 0, 0, func([]string) error {
		set()
		return nil
	})
}

func valueOption(name, usage string, set func(string) error) option {
	return argsOption(name, usage, 1, 1, func(args []string) error { return set(args[0]) })
}

// textOption takes one value, which no message quotes: it may be a secret.
func textOption(name, usage string, dst *string) option {
	return valueOption(name, usage, func(text string) error {
		if *dst = text; text == "" {
			return errors.New("give a value that is not empty")
		}
		return nil
	})
}

func listOption(name, usage string, dst *[]string, check func(string) error) option {
	return argsOption(name, usage, 1, anyNumber, func(args []string) error {
		*dst = append(*dst, args...)
		return each(args, check)
	})
}

func choiceOption(name string, dst *string, choices ...string) option {
	return valueOption(name, strings.Join(choices, "|"), func(choice string) error {
		*dst = choice
		return oneOf(choices...)(choice)
	})
}

func countOption(name string, dst *int, limit int) option {
	return valueOption(name, "<number>", func(text string) (err error) {
		if *dst, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a whole number from 1 to %d; write it in digits alone", text, limit)
		}
		return upTo(limit)(*dst)
	})
}

func sizeOption(name string, dst *Size) option {
	return valueOption(name, "<size>", func(text string) (err error) {
		if *dst, err = parseSize(text); err != nil {
			return err
		}
		return checkSize(*dst)
	})
}

// durationOption keeps an explicit 0 apart from an option left out.
func durationOption(name string, dst **caddy.Duration) option {
	return valueOption(name, "<duration>", func(text string) error {
		d, err := parseDuration(text)
		*dst = &d
		return err
	})
}

func positiveDurationOption(name string, dst *caddy.Duration) option {
	return valueOption(name, "<duration>", func(text string) (err error) {
		if *dst, err = parseDuration(text); err == nil && *dst == 0 {
			return errors.New("it can't be 0; give a duration from 1ms to 3650d, like 90s")
		}
		return err
	})
}

func parseDuration(text string) (caddy.Duration, error) {
	d, err := caddy.ParseDuration(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration up to 3650d; write a number and a unit, like 90s, 1.5h or 1d", text)
	}
	return caddy.Duration(d), checkDuration(caddy.Duration(d))
}
