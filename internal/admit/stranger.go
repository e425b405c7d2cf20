package admit

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

var (
	// errStranger is all that an unverified knock is told. It is no refusal, since
	// a desk whose ledger lags says the same to the holder of a good invite.
	errStranger = fault.NotFound.Errorf("it knows no such invite or account, or does not yet")
	errBehind   = fault.Unavailable.Errorf("its ledger is behind the invite")
)

// recognizes waits until the ledger has the invite or account whose key signed
// the knock. It reports false only once ctx has ended, whatever is amiss, so
// that the time tells a stranger nothing.
func (d *Desk) recognizes(ctx context.Context, k knock, newcomer peer.ID) bool {
	signed := claim{k.Invite, k.Proof}
	if k.Claim != nil {
		signed = *k.Claim
	}
	if !signed.proves(newcomer, d.Host.ID()) {
		<-ctx.Done()
		return false
	}
	for {
		changed := d.Ledger.Changed()
		if d.lists(k) {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

func (d *Desk) lists(k knock) bool {
	if k.Claim != nil {
		return d.knows(k.Claim.Account)
	}
	_, err := d.Ledger.View().Invitation(k.Invite)
	return err == nil
}
