package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/bill"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

const (
	// maxSigned is the size of the largest request for a quote, or transaction.
	maxSigned = 16 << 10
	// quoteWindow is how far a request's time may be from the gateway's.
	quoteWindow = time.Minute
)

// serveLedger serves /ledger, /ledger/ID/quote and /ledger/ID/transactions.
func (s *Server) serveLedger(x *exchange) error {
	if err := s.countAnonymous(x); err != nil {
		return err
	}
	segments := x.route.segments
	switch {
	case len(segments) == 1 && x.reads():
		return s.listLedgers(x)
	case len(segments) == 1:
		return notAllowed(x, "GET, HEAD")
	case len(segments) != 3 || segments[2] != wire.QuoteRoute && segments[2] != wire.RelayRoute:
		return fault.NotFound.Errorf("ask for /ledger, /ledger/ID/quote or /ledger/ID/transactions")
	case x.r.Method != http.MethodPost:
		return notAllowed(x, "POST")
	}
	channels := s.channels()
	i := slices.IndexFunc(channels, func(c *channel) bool { return strings.EqualFold(c.ID, segments[1]) })
	if i < 0 {
		return fault.NotFound.Errorf("this gateway serves no channel with that ID: see /ledger")
	}
	signed, err := io.ReadAll(io.LimitReader(x.r.Body, maxSigned+1))
	if err != nil {
		return fault.Invalid.Errorf("the request broke off, or took over %s", headerTimeout)
	} else if len(signed) > maxSigned {
		return problem(http.StatusRequestEntityTooLarge, fault.Invalid.Errorf("the request is over the limit of %d bytes", maxSigned))
	}
	x.w.Header().Del("Connection")
	if segments[2] == wire.QuoteRoute {
		return s.serveQuote(x, channels[i], signed)
	}
	return s.relay(x, channels[i], signed)
}

func (c *channel) ledger() wire.Ledger {
	head := c.Ledger.Head()
	state, _ := c.Ledger.View().Channel() // what is signed for a ledger that cannot be read fails later
	return wire.Ledger{ID: c.Ledger.ID(), Name: state.Name, Time: head.Time, Height: head.Height}
}

func (s *Server) listLedgers(x *exchange) error {
	all := []wire.Ledger{}
	for _, c := range s.channels() {
		if err := c.await(x.r.Context()); err != nil {
			return err
		} else if c.Belongs() == nil {
			all = append(all, c.ledger())
		}
	}
	return succeed(x, wire.Ledgers{Now: bond.TimeOf(time.Now()), Channels: all})
}

// seatMember admits a request that an account has signed, and shows it the ledger's latest block.
func (s *Server) seatMember(x *exchange, c *channel, a bond.Account) (leave func(), _ error) {
	if err := c.await(x.r.Context()); err != nil {
		return nil, err
	}
	c.sync(x.r.Context())
	if err := c.standing().serving; err != nil {
		return nil, err
	}
	if m, err := c.Ledger.View().Member(a); errors.Is(err, fault.NotFound) || m.State == bond.StateRemoved {
		return nil, fault.Refused.Errorf("account %.12s is no member of channel %q\nuse a member's phrase, with `surety init --restore`, or join with an invite first", a, c.ledger().Name)
	} else if err != nil {
		return nil, err
	}
	s.uncount(x)
	return s.uploads.requests.take(a, requestLimit)
}

func (s *Server) relay(x *exchange, c *channel, signed []byte) error {
	tx, err := bond.ParseTx(c.Ledger.ID(), signed)
	if err != nil {
		return err
	}
	switch tx.Action().(type) {
	case bond.Commit, bond.SetToken:
	default:
		return fault.Refused.Errorf("a gateway relays only commitments and tokens: send anything else through a node")
	}
	leave, err := s.seatMember(x, c, tx.Signer())
	if err != nil {
		return err
	}
	defer leave()
	if err := c.Ledger.Relay(x.r.Context(), tx); err != nil {
		return err
	}
	return succeed(x, c.ledger())
}

func (s *Server) serveQuote(x *exchange, c *channel, signed []byte) error {
	r, err := wire.ParseQuoteRequest(c.Ledger.ID(), signed)
	if err != nil {
		return err
	}
	if time.Since(r.Time.Std()).Abs() > quoteWindow {
		return fault.Refused.Errorf("the request's time is over %s from the gateway's: sign it again with `now` from /ledger", quoteWindow)
	}
	leave, err := s.seatMember(x, c, r.Account)
	if err != nil {
		return err
	}
	defer leave()
	terms, err := c.terms(r)
	if err != nil {
		return err
	}
	if entry := c.Peering.ChannelBars(x.r.Context(), r.Item.Object); entry != nil {
		advice := "leave that out"
		if terms.Pending {
			advice += "; " + howToRefund
		}
		return problem(http.StatusUnavailableForLegalReasons, fmt.Errorf("cannot put %s: %w\n%s", r.Item.Object.URI(r.Item.Label), entry, advice))
	}
	return succeed(x, terms)
}

// terms prices an upload that is to come with a token.
func (c *channel) terms(r wire.QuoteRequest) (t wire.Terms[client.Quote], _ error) {
	head, view := c.Ledger.Head(), c.Ledger.View()
	bag, err := view.BagNamed(r.Account, r.Bag)
	if err != nil {
		return t, err
	}
	token := &bond.TokenTerms{Hash: bond.NewToken(r.Account).Hash(), Expires: head.Time + 1}
	quote, err := view.Quote(r.Account, bond.Commit{Bag: bag.ID, Items: []bond.Item{r.Item}, Cap: r.Cap, Token: token}, bond.Block{Height: head.Height + 1, Time: head.Time})
	if err != nil {
		return t, err
	}
	state, err := view.Channel()
	if err != nil {
		return t, err
	}
	me, err := view.Member(c.Account)
	if err != nil {
		return t, err
	}
	t = wire.Terms[client.Quote]{
		Quote: bill.Quote(quote), Bag: bag.ID, BagName: bag.Name, Holders: []wire.Holder{}, Accepted: []string{},
		Node: me.Node.String(), MaxSeconds: int64(state.Settings.UploadExpiry / time.Second),
	}
	if made, err := view.Commitment(bag.ID, r.Item.Object.CID); err == nil {
		t.Pending, t.Accepted = made.Pending(), nodeNames(made.Accepted)
		if bag, err = view.Placed(made, bag); err != nil {
			return t, err
		}
	}
	for _, node := range bag.Holders {
		if m, err := view.MemberByNode(node); err == nil {
			t.Holders = append(t.Holders, wire.Holder{Node: node.String(), URL: m.URL, Rate: state.Settings.Prices.UploadRate(m)})
		}
	}
	slices.SortStableFunc(t.Holders, func(a, b wire.Holder) int { return cmp.Compare(a.Rate, b.Rate) })
	return t, nil
}

func nodeNames(nodes []peer.ID) []string {
	names := make([]string, len(nodes))
	for i, node := range nodes {
		names[i] = node.String()
	}
	slices.Sort(names)
	return names
}
