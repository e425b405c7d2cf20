package bond

import (
	"encoding/binary"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// This file has the world's helpers for fees and tokens.

func (a actor) token(n uint64) Token {
	t := Token{Account: a.account}
	binary.BigEndian.PutUint64(t.Secret[:], n)
	return t
}

func terms(t Token, expires Time) *TokenTerms { return &TokenTerms{t.Hash(), expires} }

// uploadOf commits to an object that is to come with a's token n.
func (a actor) uploadOf(o cas.Object, n uint64, expires Time) Commit {
	return Commit{Items: []Item{{Object: o}}, Token: terms(a.token(n), expires)}
}

func settlement(by actor, serial Serial, o cas.Object, bytes uint64) Accept {
	return Accept{by.node, []Copy{{serial, o.CID}}, []Receipt{{serial, bytes}}}
}

func (w *world) prices() Prices { return must(w.Channel()).Settings.Prices }

func (w *world) setPrice(name Price, value uint64) {
	w.t.Helper()
	for _, p := range w.providers {
		w.do(p, Vote{name, value})
	}
	equal(w.t, "price", w.prices().Of(name), value)
}

// cost returns what an account's balance falls by while do runs.
func (w *world) cost(a actor, do func()) int64 {
	before := w.of(a).Credit
	do()
	return int64(before - w.of(a).Credit)
}

func (w *world) lastEntry(a actor) Entry {
	return all(w.Statement(a.account, w.of(a).Entries))[0]
}

func (w *world) wantNoGrant(t Token) {
	w.t.Helper()
	_, err := w.Grant(t)
	wantFault(w.t, err, fault.NotFound, "no such token")
}
