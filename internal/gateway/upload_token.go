package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/peering"
)

const (
	howToRenew  = "get a new one with `surety put PATH --via URL --commit-only`"
	howToRefund = "the commitment stays pending, and `surety rm` on a node, or its expiry, refunds the deposit, disk and bandwidth"
)

var errNoTicket = badToken("the token is not one for this upload: it was copied wrongly, is another channel's, or has been replaced, or its upload has ended")

func badToken(format string, args ...any) error {
	return problem(http.StatusUnauthorized, fault.Refused.Errorf(format+"\n"+howToRenew, args...))
}

// ticket is a token that is good for an upload.
type ticket struct {
	*channel
	token      bond.Token
	commitment bond.Commitment
	expires    time.Time
}

// admitUpload returns the request's ticket. It refuses only after it has asked the ledger for news.
func (s *Server) admitUpload(x *exchange) (t ticket, err error) {
	scheme, typed, _ := strings.Cut(strings.TrimSpace(x.r.Header.Get("Authorization")), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return t, badToken(`an upload needs "Authorization: Bearer TOKEN"`)
	}
	token, ok := bond.ParseToken(text.Unwrap(typed))
	if !ok {
		return t, errNoTicket
	}
	// A token that is good by the last known ledger gets past a crowd.
	channels := s.channels()
	if !slices.ContainsFunc(channels, func(c *channel) bool { _, err := c.ticket(token); return err == nil }) {
		if err := s.countAnonymous(x); err != nil {
			return t, err
		}
	}
	defer s.uncount(x) // a refusal ends the request
	for _, c := range channels {
		if err := c.await(x.r.Context()); err != nil {
			return t, err
		}
		c.sync(x.r.Context()) // it may have been made, or replaced, a moment ago through another node
		if t, err = c.ticket(token); !errors.Is(err, errNoTicket) {
			return t, err
		}
	}
	return t, errNoTicket
}

// ticket returns what a token lets this node take, by the last known ledger.
func (c *channel) ticket(token bond.Token) (ticket, error) {
	view := c.Ledger.View()
	grant, err := view.Grant(token)
	t := ticket{channel: c, token: token, expires: grant.Expires.Std()}
	if err == nil && grant.Serial == 0 {
		return t, badToken("the token is for reading, and not for an upload")
	} else if err == nil {
		t.commitment, err = view.BySerial(grant.Serial)
	}
	switch {
	case errors.Is(err, fault.NotFound):
		return t, errNoTicket
	case err != nil:
		return t, err
	case !time.Now().Before(t.expires):
		return t, badToken("the token expired at %s", t.expires.Format(time.RFC3339))
	}
	return t, cmp.Or(c.standing().serving, t.permitted(view), t.wanted(view))
}

func (t ticket) permitted(view bond.View) error {
	m, err := view.Member(t.token.Account)
	if err == nil && m.Denied&bond.ProvideFiles != 0 {
		return fault.Refused.Errorf("the token's account lacks the permission %s\nask the channel's owner for it", bond.ProvideFiles)
	}
	return err
}

// wanted returns why this node does not take the object.
func (t ticket) wanted(view bond.View) error {
	me, err := view.Member(t.Account)
	if err != nil {
		return err
	} else if me.State != bond.StateActive {
		return problem(http.StatusMisdirectedRequest, fault.Unavailable.Errorf("this gateway's node is no active provider, and takes no uploads\nsend it to a holder of its bag"))
	}
	o := t.commitment.Object
	for _, list := range []bond.Account{bond.ChannelList, t.Account} {
		for _, name := range []bond.Content{{CID: o.CID, SHA1: o.SHA1}, {SHA1: o.Manifest}} {
			if entries, err := view.Listed(list, name); err != nil {
				return err
			} else if len(entries) > 0 {
				return blacklisted(list, &peering.ListedError{List: list, Content: entries[0].Content, Reason: entries[0].Reason})
			}
		}
	}
	if slices.Contains(t.commitment.Declined, me.Node) {
		return blacklisted(t.Account, fmt.Errorf("%s contains something that is on its blacklist", o.CID))
	}
	return nil
}

// channelListed is a refusal for an entry of the channel's blacklist.
type channelListed struct{ error }

func (e channelListed) Unwrap() error { return e.error }

// blacklisted refuses an upload for an entry of that list.
func blacklisted(list bond.Account, why error) error {
	const status = http.StatusUnavailableForLegalReasons
	if list == bond.ChannelList {
		return channelListed{problem(status, fault.Refused.Errorf("no provider takes the upload: %w\nleave that out; %s", why, howToRefund))}
	}
	return problem(status, fault.Refused.Errorf("this provider does not take the upload: %w\nanother provider may; if none does, %s", why, howToRefund))
}

// watch returns why the ticket has ceased to be good, or nil once ctx ends.
func (t ticket) watch(ctx context.Context) error {
	for {
		changed := t.Ledger.Changed()
		if _, err := t.ticket(t.token); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-time.After(time.Until(t.expires)):
		case <-ctx.Done():
			return nil
		}
	}
}
