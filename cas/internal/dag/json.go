package dag

import (
	"bytes"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/ipfs/go-cid"
)

// jsonScanner takes any JSON. A link is a map whose one key, "/", has a string.
type jsonScanner struct {
	*scanner
	tokens *json.Decoder
}

func (s *scanner) json(block []byte) error {
	if !json.Valid(block) {
		return errors.New("it is not one JSON value")
	}
	j := jsonScanner{s, json.NewDecoder(bytes.NewReader(block))}
	j.tokens.UseNumber()
	_, err := j.value()
	return err
}

// value reads a value, and returns its first token.
func (j jsonScanner) value() (json.Token, error) {
	first, err := j.tokens.Token()
	if err != nil || first != json.Delim('[') && first != json.Delim('{') {
		return first, err
	}
	for i := 0; j.tokens.More(); i++ {
		key := strconv.Itoa(i)
		if first == json.Delim('{') {
			token, err := j.tokens.Token()
			if err != nil {
				return nil, err
			}
			key, _ = token.(string)
		}
		var member json.Token
		err := j.under(key, func() (err error) {
			member, err = j.value()
			return err
		})
		if text, ok := member.(string); err == nil && ok && key == "/" && i == 0 && !j.tokens.More() {
			err = j.linkTo(text)
		}
		if err != nil {
			return nil, err
		}
	}
	_, err = j.tokens.Token()
	return first, err
}

func (j jsonScanner) linkTo(text string) error {
	// Base58 takes quadratic time. No base has more than 8 digits for a byte.
	if len(text) > 1+8*MaxCIDLength {
		return errors.New("a link is too long for a CID")
	}
	id, err := cid.Decode(text)
	if err != nil {
		return err
	}
	return j.link(id)
}
