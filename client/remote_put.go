package client

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/internal/wire"
)

// Ticket is a paid commitment, and the leave to send its bytes.
type Ticket struct {
	// File is what the upload is to become, or with no Token, what the bag has already.
	File
	// Token goes in "Authorization: Bearer TOKEN". It is good at every provider of the channel.
	Token string `json:"token"`
	// URL is where to PUT the bytes, and Offset how many of them lie there.
	URL     string    `json:"url"`
	Offset  int64     `json:"offset"`
	Expires time.Time `json:"expires,omitzero"`
	// Quote is what the commitment cost, as priced just before it.
	Quote Quote `json:"quote"`
}

// Quote returns what Put would cost, and pays nothing.
func (r *Remote) Quote(ctx context.Context, in Input, o PutOptions) (Quote, error) {
	u, err := r.prepare(ctx, in, o)
	if err != nil {
		return Quote{}, err
	}
	defer u.close()
	return u.terms.Quote, nil
}

// Commit pays for an upload, and returns a Ticket that works for a while. Zero is
// the channel's upload-expiry, which is also the most. Committing again ends
// the last Ticket, and prices the upload anew.
func (r *Remote) Commit(ctx context.Context, in Input, o PutOptions, life time.Duration) (Ticket, error) {
	u, err := r.prepare(ctx, in, o)
	if err != nil {
		return Ticket{}, err
	}
	defer u.close()
	t, err := u.commit(ctx, life)
	if err != nil || t.Token == "" {
		return t, err
	}
	targets := u.targets(ctx, t.Token, u.terms.Pending)
	t.URL, t.Offset = u.urlAt(targets[0].gateway), targets[0].offset
	return t, ctx.Err()
}

// Send sends what the providers lack of the input that a Ticket was made for,
// with the same options. It returns as Put does, and needs only the Ticket's Token and CID.
func (r *Remote) Send(ctx context.Context, t Ticket, in Input, o PutOptions) (File, error) {
	o.Cap = 0 // it was agreed with the commitment, at that day's prices
	u, err := r.prepare(ctx, in, o)
	if err != nil {
		return File{}, err
	}
	defer u.close()
	switch id := u.Object.CID.String(); {
	case t.CID != id:
		return File{}, fault.Invalid.Errorf("the ticket is for %.100s, and this is %s\ngive the same input, or commit to this one", t.CID, id)
	case u.stored():
		return u.file(u.terms.Accepted), nil
	}
	file, err := u.send(ctx, text.Unwrap(t.Token), true)
	return file, t.withCost(err)
}

// withCost adds what was paid to the refusal of a blacklist, which tells how to get that back.
func (t Ticket) withCost(err error) error {
	if paid := t.Quote.Fee.Total; paid > 0 && statusOf(err) == http.StatusUnavailableForLegalReasons {
		return fmt.Errorf("%w\nthe account paid %d credits for the commitment to %s", err, paid, t.CID)
	}
	return err
}

// Put is Commit and then Send. It goes on where an earlier one stopped, renews its token as needed, and
// returns when two holders have accepted the input, or one, with a notice, if no other answers.
func (r *Remote) Put(ctx context.Context, in Input, o PutOptions) (File, error) {
	u, err := r.prepare(ctx, in, o)
	if err != nil {
		return File{}, err
	}
	defer u.close()
	t, err := u.commit(ctx, 0)
	if err != nil || t.Token == "" {
		return t.File, err
	}
	return u.sendRenewing(ctx, t)
}

// remoteUpload is a cargo with the terms on which a channel takes it.
type remoteUpload struct {
	*cargo
	remote  *Remote
	options PutOptions
	ledger  remoteLedger
	terms   wire.Terms[Quote]
	sent    atomic.Int64 // bytes, over all requests
}

func (r *Remote) prepare(ctx context.Context, in Input, o PutOptions) (*remoteUpload, error) {
	if bag := o.Bag; bag != "" {
		if o.Bag = text.Unwrap(bag); o.Bag == "" {
			return nil, fault.Invalid.Errorf("%.80q names no bag", bag)
		}
	}
	// A wrong URL should not show only after an hour of hashing.
	if _, err := r.ledger(ctx); err != nil {
		return nil, err
	}
	c, err := r.load(ctx, in, o)
	if err != nil {
		return nil, err
	}
	u := &remoteUpload{cargo: c, remote: r, options: o}
	if err := u.askTerms(ctx); err != nil {
		c.close()
		return nil, err
	}
	return u, nil
}

func (u *remoteUpload) askTerms(ctx context.Context) error {
	l, err := u.remote.ledger(ctx)
	if err != nil {
		return err
	}
	request := wire.QuoteRequest{Time: bond.TimeOf(l.clock()), Bag: u.options.Bag, Item: u.Item, Cap: bond.Credit(u.options.Cap)}
	terms, err := ask[wire.Terms[Quote]](ctx, u.remote, http.MethodPost, l.route(wire.QuoteRoute), request.Sign(l.ID, u.remote.key))
	if err == nil {
		u.ledger, u.terms = l, terms
	}
	return err
}

// stored reports whether the bag had accepted the object when the terms were given.
func (u *remoteUpload) stored() bool { return u.terms.Quote.Objects == 0 }

func (u *remoteUpload) commit(ctx context.Context, life time.Duration) (Ticket, error) {
	t, most := Ticket{File: u.file(u.terms.Accepted), Quote: u.terms.Quote}, u.terms.MaxLife()
	switch {
	case life < 0 || life > most:
		return Ticket{}, fault.Invalid.Errorf("an upload's token works for up to %s, the channel's upload-expiry\nask for less, and renew it by committing again", most)
	case u.stored() && len(u.terms.Accepted) == 0:
		return Ticket{}, fault.Unavailable.Errorf("the bag has accepted %s, but no holder has a good copy now\nmend it with `surety put` on a node", t.CID)
	case u.stored():
		return t, nil
	}
	token, terms := u.ledger.newToken(cmp.Or(life, most))
	t.Token, t.Expires, t.Pending = token, terms.Expires.Std(), true
	if err := u.ledger.submit(ctx, bond.Commit{Bag: u.terms.Bag, Items: []bond.Item{u.Item}, Cap: bond.Credit(u.options.Cap), Token: terms}); err != nil {
		return Ticket{}, err
	}
	return t, nil
}

func (u *remoteUpload) file(holders []string) File {
	o := u.Object
	f := File{
		URI: o.URI(u.Label), CID: o.CID.String(), Size: o.Size, Name: u.Label, Dir: o.Dir && !o.Graph,
		Holders: append([]string{}, slices.Sorted(slices.Values(holders))...),
		Bags:    []BagRef{{ID: uint64(u.terms.Bag), Name: u.terms.BagName}}, Damaged: []string{},
	}
	if !utf8.ValidString(f.Name) {
		f.Name = text.Safe(f.Name) // JSON would lose its bytes
	}
	if !o.SHA1.IsZero() {
		f.SHA1 = o.SHA1.String()
	}
	return f
}
