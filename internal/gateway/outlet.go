package gateway

import (
	"errors"
	"math/rand/v2"
	"net/http"

	"github.com/surety-store/surety/bond"
)

// errElsewhere is the end of a request that has been sent to another gateway.
var errElsewhere = errors.New("another distributor serves it")

// direct sends a reader on, if this is a distributor whose buckets lack the content.
func (c *content) direct(x *exchange) error {
	now := c.standing()
	if _, mine := now.mine.Load(c.place.Root.CID); mine || !now.operator {
		return nil
	}
	outlets, mine, err := c.outlets()
	if mine && err == nil {
		now.mine.Store(c.place.Root.CID, true)
	} else if err == nil {
		c.sync(x.r.Context())
		outlets, mine, err = c.outlets()
	}
	switch {
	case err != nil || mine:
		return err
	case len(outlets) == 0:
		return refusal{http.StatusMisdirectedRequest, "this distributor does not serve the bag that it lies in, and no other is live: ask another gateway of the channel"}
	}
	to := outlets[rand.N(len(outlets))].URL + x.route.portable()
	if x.route.slash {
		to += "/"
	}
	x.set("Cache-Control", "no-store")
	x.redirect(http.StatusTemporaryRedirect, to)
	return errElsewhere
}

// outlets reports whether the content is this distributor's to serve, or else who serves it.
func (c *content) outlets() (others []bond.Outlet, mine bool, _ error) {
	view := c.Ledger.View()
	all, err := view.ByCID(c.place.Root.CID)
	if err != nil || len(all) == 0 {
		return nil, true, err // a shared object is in no one's bucket
	}
	for _, commitment := range all {
		serves, operator, err := view.Distributes(c.Account, commitment.Bag)
		if err != nil || serves || !operator {
			return nil, true, err
		}
		some, err := view.Outlets(commitment.Bag)
		if err != nil {
			return nil, false, err
		}
		others = append(others, some...)
	}
	return others, false, nil
}
