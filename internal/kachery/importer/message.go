package importer

import (
	"crypto/ed25519"
	"crypto/sha1"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"iter"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/kachery/canon"
)

// fields is a JSON object. Unlike a struct, it matches keys exactly.
type fields map[string]json.RawMessage

// chain follows the signed messages of one subfeed.
type chain struct {
	feed     feeds.ID
	next     uint64
	previous string // the last signature, in hex
}

// open returns the body of a message and its signature, unchecked.
func open(signed []byte) (body []byte, signature string, _ error) {
	var envelope fields
	if json.Unmarshal(signed, &envelope) != nil || json.Unmarshal(envelope["signature"], &signature) != nil || envelope["body"] == nil {
		return nil, "", errors.New("it is not a signed message")
	}
	return envelope["body"], signature, nil
}

// past passes over the first held messages without checking them, which is what
// makes a second import quick. It yields the last of those, for the caller to
// compare with what it holds, and all that follow.
func (c *chain) past(held uint64, messages iter.Seq2[[]byte, error]) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		var last []byte
		var seen uint64
		for signed, err := range messages {
			if seen++; err == nil && seen <= held {
				if _, signature, err := open(last); err == nil {
					c.previous = signature
				}
				c.next, last = seen-1, append(last[:0], signed...)
				continue
			}
			if last != nil && !yield(last, nil) || !yield(signed, err) {
				return
			}
			last = nil
		}
		if last != nil {
			yield(last, nil)
		}
	}
}

// accept checks that signed is the next message, and returns it as an entry.
func (c *chain) accept(signed []byte) (feeds.Entry, error) {
	body, signature, err := open(signed)
	if err != nil {
		return feeds.Entry{}, err
	}
	// A database has the very bytes that were signed, with whatever is odd about
	// kachery's canonical form. Elsewhere the keys are not sorted.
	if !c.signed(body, signature) {
		if body, err = canon.JSON(body); err != nil || !c.signed(body, signature) {
			return feeds.Entry{}, errors.New("its signature is not the feed's")
		}
	}
	var (
		f        fields
		e        feeds.Entry
		previous string
	)
	if json.Unmarshal(body, &f) != nil || json.Unmarshal(f["messageNumber"], &e.Position) != nil ||
		json.Unmarshal(f["timestamp"], &e.Time) != nil || f["message"] == nil {
		return e, errors.New("it lacks a message, a number or a time")
	}
	_ = json.Unmarshal(f["previousSignature"], &previous) // the first message has none
	switch e.Message = f["message"]; {
	case e.Position != c.next:
		return e, fmt.Errorf("it is missing, and message %d is in its place", e.Position)
	case previous != c.previous:
		return e, errors.New("it does not follow the message before it")
	}
	if err := feeds.CheckMessage(e.Message); err != nil {
		return e, err
	}
	c.next, c.previous = c.next+1, signature
	return e, nil
}

// signed tries both of kachery's schemes: over the SHA-1 of body, and the older over body.
func (c *chain) signed(body []byte, signature string) bool {
	raw, err := hex.DecodeString(signature)
	sum := sha1.Sum(body)
	return err == nil && (ed25519.Verify(c.feed[:], sum[:], raw) || ed25519.Verify(c.feed[:], body, raw))
}
