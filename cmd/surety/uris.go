package main

import (
	"encoding/json"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/term"

	"github.com/surety-store/surety/internal/kachery/uri"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/internal/wire"
)

// many is no limit on a command's arguments but the system's.
const many = math.MaxInt

// urisOf returns args, with the URIs on stdin in place of "-".
func urisOf(args []string) ([]string, error) {
	uris := slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return arg == "-" })
	if len(uris) < len(args) {
		if term.IsTerminal(int(os.Stdin.Fd())) {
			note("Type the URIs, one a line, then Ctrl-D:")
		}
		more, err := readURIs(os.Stdin)
		if err != nil {
			return nil, err
		}
		uris = append(uris, more...)
	}
	return uris, wire.CheckURIs(len(uris))
}

// readURIs reads a list in any common encoding: lines, or what --json prints.
func readURIs(r io.Reader) ([]string, error) {
	data, err := io.ReadAll(io.LimitReader(r, wire.MaxList+1))
	if err != nil {
		return nil, err
	}
	if len(data) > wire.MaxList {
		return nil, usagef("stdin has over %s, and should have only URIs", size(wire.MaxList))
	}
	list := strings.TrimSpace(text.Decode(data))
	if strings.HasPrefix(list, "[") || strings.HasPrefix(list, "{") {
		return urisInJSON(list)
	}
	var uris []string
	for line := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == '\n' || r == 0 }) {
		// Files that were joined have a byte-order mark at the start of each.
		line = strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))
		if line == "" || line[0] == '#' {
			continue
		}
		// A name in a URI may have spaces and commas, so they divide only between URIs.
		words := strings.FieldsFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == ',' || r == ';' })
		if slices.ContainsFunc(words, func(word string) bool { _, err := uri.Parse(word); return err != nil }) {
			words = []string{line}
		}
		uris = append(uris, words...)
	}
	return uris, nil
}

// listedURI is a URI, or an object that has one.
type listedURI string

func (u *listedURI) UnmarshalJSON(data []byte) error {
	if json.Unmarshal(data, (*string)(u)) == nil {
		return nil
	}
	var object struct{ URI string }
	if json.Unmarshal(data, &object) != nil || object.URI == "" {
		return errors.New(`an entry is neither a URI nor an object with the key "uri"`)
	}
	*u = listedURI(object.URI)
	return nil
}

func urisInJSON(list string) (uris []string, _ error) {
	for values := json.NewDecoder(strings.NewReader(list)); ; {
		var value json.RawMessage
		err := values.Decode(&value)
		if errors.Is(err, io.EOF) {
			return uris, nil
		}
		some := make([]listedURI, 1)
		if err == nil && value[0] == '[' {
			err = json.Unmarshal(value, &some)
		} else if err == nil {
			err = json.Unmarshal(value, &some[0])
		}
		if err != nil {
			return nil, usagef("stdin begins like JSON, and is no list of URIs: %w", err)
		}
		for _, u := range some {
			uris = append(uris, string(u))
		}
	}
}
