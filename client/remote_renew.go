package client

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/surety-store/surety/internal/wait"
)

// renewalPoll is how often an upload whose renewal is due is looked at, until it has sent something.
const renewalPoll = 100 * time.Millisecond

var errRenew = errors.New("the token is due for renewal")

// sendRenewing is send for an upload that may outlast its token. It renews ahead
// of time, since a commitment that expires takes its part with it. An upload
// that sends nothing is not renewed, for each renewal costs a transaction.
func (u *remoteUpload) sendRenewing(ctx context.Context, t Ticket) (File, error) {
	unsure := false // a renewal has failed, and may have ended the token all the same
	for begun := u.terms.Pending; ; begun = true {
		before := u.sent.Load()
		moved := func() bool { return u.sent.Load() > before }
		sending, stop := context.WithCancelCause(ctx)
		life := min(t.Expires.Sub(u.ledger.clock()), u.terms.MaxLife())
		go func() {
			for pause := life * 2 / 3; wait.Sleep(sending, pause) == nil; pause = renewalPoll {
				if moved() {
					stop(errRenew)
				}
			}
		}()
		file, err := u.send(sending, t.Token, begun)
		stop(nil)
		due := errors.Is(err, context.Canceled) && errors.Is(context.Cause(sending), errRenew)
		// A token is rounded up to a second, by which its commitment may end sooner.
		expired := t.Expires.Sub(u.ledger.clock()) < time.Second
		lapsed := statusOf(err) == http.StatusUnauthorized && (unsure || expired && moved())
		if !due && !lapsed {
			return file, t.withCost(err)
		}
		switch next, err := u.renew(ctx); {
		case err == nil && next.Token == "":
			return next.File, nil
		case err == nil:
			u.remote.notice("renewed the token for the rest of the upload, at today's prices")
			t, unsure = next, false
		case lapsed || ctx.Err() != nil:
			return File{}, err
		default:
			u.remote.notice("cannot renew the token yet: %s", firstLine(err))
			unsure = true
		}
	}
}

func (u *remoteUpload) renew(ctx context.Context) (Ticket, error) {
	if err := u.askTerms(ctx); err != nil {
		return Ticket{}, err
	}
	return u.commit(ctx, 0)
}
