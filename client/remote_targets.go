package client

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/wire"
)

// probeTimeout is how long a gateway has to tell its offset. It may first wait 5 seconds for the ledger.
const probeTimeout = 10 * time.Second

// target is a gateway that may take an upload.
type target struct {
	gateway string
	offset  int64
	failed  bool // to tell its offset
}

// gateways returns those of the holders, the cheapest first, and then the given
// one. For its own provider the given URL stands, since that is known to work
// from here, and it goes first among equals.
func gateways(given string, terms wire.Terms[Quote]) (all []string) {
	holders := slices.Clone(terms.Holders)
	if i := slices.IndexFunc(holders, func(h wire.Holder) bool { return h.Node == terms.Node }); i >= 0 {
		own := wire.Holder{URL: given, Rate: holders[i].Rate}
		holders = append([]wire.Holder{own}, slices.Delete(holders, i, i+1)...)
	}
	slices.SortStableFunc(holders, func(a, b wire.Holder) int { return cmp.Compare(a.Rate, b.Rate) })
	for _, h := range append(holders, wire.Holder{URL: given}) {
		inTheClear := strings.HasPrefix(given, "https:") && !strings.HasPrefix(h.URL, "https:")
		if (h.URL == given || bond.CheckURL(h.URL) == nil) && !inTheClear && !slices.Contains(all, h.URL) {
			all = append(all, h.URL)
		}
	}
	return all
}

// targets returns the gateways in the order in which to try them: those that
// answer, by how much they have and then by price. Unless some may have a part,
// it waits only for the cheapest that answers.
func (u *remoteUpload) targets(ctx context.Context, token string, begun bool) []target {
	var (
		all     []target
		probing sync.WaitGroup
	)
	for _, gateway := range gateways(u.remote.base, u.terms) {
		all = append(all, target{gateway: gateway})
	}
	for i := range all {
		t := &all[i]
		probing.Go(func() {
			offset, err := u.offsetAt(ctx, t.gateway, token)
			t.offset, t.failed = offset, err != nil
		})
		if !begun {
			if probing.Wait(); !t.failed {
				break
			}
		}
	}
	probing.Wait()
	rank := func(t target) int64 {
		if t.failed {
			return -1
		}
		return t.offset
	}
	slices.SortStableFunc(all, func(a, b target) int { return cmp.Compare(rank(b), rank(a)) })
	return all
}

func (u *remoteUpload) urlAt(gateway string) string {
	at := gateway + "/" + wire.UploadRoute + "/" + u.Object.CID.String()
	if u.car {
		at += wire.AsCAR
	}
	return at
}

// offsetAt asks a gateway how much of the upload it has.
func (u *remoteUpload) offsetAt(ctx context.Context, gateway, token string) (int64, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, probeTimeout, errSilent)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodHead, u.urlAt(gateway), nil)
	if err != nil {
		return 0, fault.Invalid.Errorf("%w", err)
	}
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := u.remote.http.Do(req)
	if err != nil {
		return 0, unreachable(gateway, err)
	}
	defer resp.Body.Close()
	offset, err := strconv.ParseInt(resp.Header.Get(wire.OffsetHeader), 10, 64)
	if resp.StatusCode != http.StatusOK || err != nil || offset < 0 || !u.car && offset > u.Object.Size {
		p := strangeAnswer(gateway, resp)
		p.Status = resp.StatusCode
		return 0, p
	}
	return offset, nil
}
