package gateway

import (
	"cmp"
	"errors"
	"slices"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/meter"
)

// grant lets a request read on a channel: because of a pass, or else public-reads.
type grant struct {
	*channel
	pass    *pass
	private bool // the pass was needed when the request came
	needs   bond.Permission
}

// holds returns why the grant is not good, by the last known ledger.
func (g grant) holds() error {
	if g.channel == nil {
		return nil
	}
	now := g.standing()
	if g.pass == nil && !now.public {
		return errPrivate
	} else if g.pass == nil {
		return now.serving
	}
	if g.pass.token != (bond.Token{}) {
		if _, err := now.grantOf(g.pass.token); errors.Is(err, fault.NotFound) {
			return errBadToken
		} else if err != nil {
			return err
		}
	}
	m, err := now.member(g.pass.account)
	if err != nil && fault.Of(err) != fault.NotFound {
		return err
	} else if err != nil || m.State == bond.StateRemoved || m.Denied&g.needs != 0 {
		return unauthorized("whoever signed this is no member of the channel, or lacks the permission %s", g.needs)
	}
	return now.serving
}

// reader returns whom the response counts for. With no grant, that is no one.
func (g grant) reader() meter.Reader {
	switch {
	case g.channel == nil:
		return meter.Reader{}
	case g.pass == nil:
		return g.Meter.Anonymous()
	}
	return g.Meter.Account(g.pass.account)
}

// admit returns the channels on which a request may read. It refuses only after
// it has asked the ledger for news.
func (s *Server) admit(x *exchange) ([]grant, error) {
	ctx, channels := x.r.Context(), s.channels()
	for _, c := range channels {
		if err := c.await(ctx); err != nil {
			return nil, err
		}
	}
	grants, err := s.grants(x, channels)
	if err != nil {
		for _, c := range channels {
			c.sync(ctx)
		}
		grants, err = s.grants(x, channels)
	}
	if err == nil && grants[0].pass == nil {
		if err := s.countAnonymous(x); err != nil {
			return nil, err
		}
	}
	return grants, err
}

// countAnonymous counts a request toward maxAnonymous, until uncount.
func (s *Server) countAnonymous(x *exchange) error {
	if x.anonymous = true; s.anonymous.Add(1) > maxAnonymous {
		return errCrowded
	}
	return nil
}

// uncount is for a request that has ended, or has shown its account.
func (s *Server) uncount(x *exchange) {
	if x.anonymous {
		x.anonymous = false
		s.anonymous.Add(-1)
	}
}

// grants returns at least one, and that of the request's pass first.
func (s *Server) grants(x *exchange, channels []*channel) (grants []grant, _ error) {
	needs, linked := bond.RequestFiles, x.route.link != ""
	if x.route.segments[0] == byFeed {
		needs = bond.RequestFeeds
	}
	p, unfit := s.checkPass(x, channels)
	if p != nil {
		g := grant{p.channel, p, !p.channel.standing().public, needs}
		if unfit = g.holds(); unfit == nil {
			grants = []grant{g}
		}
	}
	// What is public outlasts a link to it. But a token's bearer must learn that it has lost its priority.
	if unfit != nil && !linked {
		return nil, unfit
	}
	for _, c := range channels {
		g := grant{channel: c, needs: needs}
		if slices.ContainsFunc(grants, func(g grant) bool { return g.channel == c }) {
			continue
		} else if err := g.holds(); err != nil {
			if !errors.Is(err, errPrivate) {
				unfit = cmp.Or(unfit, err)
			}
			continue
		}
		if !linked {
			g.pass = p // so that a name of this channel refuses another's token
		}
		grants = append(grants, g)
	}
	if grants == nil {
		return nil, cmp.Or(unfit, errPrivate)
	}
	return grants, nil
}
