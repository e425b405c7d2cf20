package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/home"
	"github.com/surety-store/surety/internal/keys"
	"github.com/surety-store/surety/internal/text"
	"github.com/surety-store/surety/internal/wait"
	"github.com/surety-store/surety/internal/wire"
)

const (
	dialTimeout = 10 * time.Second
	// askTimeout is longer than a gateway waits for the ledger to take a transaction.
	askTimeout = 3 * time.Minute
	// minIDPrefix is the least of a channel's ID that names it.
	minIDPrefix = 6

	defaultTokenLife = 24 * time.Hour
)

// Remote acts for an account through a provider's gateway, and needs no node.
// Its key never leaves this process. It is safe for concurrent use.
//
//	r, err := client.NewRemote("https://files.example.org", phrase)
//	file, err := r.Put(ctx, client.Input{Path: "scan.nwb"}, client.PutOptions{})
type Remote struct {
	base    string
	key     ed25519.PrivateKey
	http    *http.Client
	channel string
	observe func(Event)
}

// NewRemote returns a Remote for the account with this recovery phrase.
func NewRemote(gateway, phrase string) (*Remote, error) {
	parsed, err := keys.ParsePhrase(phrase)
	if err != nil {
		return nil, err
	}
	return newRemote(gateway, parsed.Account())
}

// OpenRemote returns a Remote for the account of a home, which needs no channel.
// With "" it takes SURETY_HOME, or else ~/.surety.
func OpenRemote(gateway, dir string) (_ *Remote, err error) {
	if dir == "" {
		if dir, err = home.Default(); err != nil {
			return nil, err
		}
	}
	h, err := home.Open(dir)
	if err != nil {
		return nil, err
	}
	secrets, err := h.Keys()
	if err != nil {
		return nil, err
	}
	return newRemote(gateway, secrets.Account)
}

func newRemote(gateway string, key ed25519.PrivateKey) (*Remote, error) {
	base, err := cleanURL(gateway)
	if err != nil {
		return nil, err
	}
	return &Remote{base: base, key: key, http: &http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext,
			TLSHandshakeTimeout: dialTimeout, ExpectContinueTimeout: dialTimeout, IdleConnTimeout: time.Minute, DisableCompression: true,
		},
		// A token goes only where this client has chosen.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// cleanURL returns a pasted URL as routes follow it.
func cleanURL(typed string) (string, error) {
	u, err := url.Parse(strings.TrimRight(text.Unwrap(typed), "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(typed, "?#") {
		return "", fault.Invalid.Errorf("%.200q is not the URL of a provider's gateway\nwrite it like https://files.example.org, with no user, query or fragment", typed)
	}
	u.Host = strings.ToLower(u.Host)
	return u.String(), nil
}

// On returns a Remote that acts on one channel, given by its name or the start
// of its ID. A gateway with a single channel needs none.
func (r *Remote) On(channel string) *Remote {
	scoped := *r
	scoped.channel = text.Unwrap(channel)
	return &scoped
}

// Observed returns a Remote that passes the news of long requests to observe, one at a time.
func (r *Remote) Observed(observe func(Event)) *Remote {
	observed := *r
	if observed.observe = nil; observe != nil {
		var turn sync.Mutex
		observed.observe = func(e Event) {
			turn.Lock()
			defer turn.Unlock()
			observe(e)
		}
	}
	return &observed
}

// Close closes idle connections.
func (r *Remote) Close() { r.http.CloseIdleConnections() }

func (r *Remote) tell(e Event) {
	if r.observe != nil {
		r.observe(e)
	}
}

func (r *Remote) notice(format string, args ...any) {
	r.tell(Event{Notice: fmt.Sprintf(format, args...)})
}

// Token ends the account's token for reading, and returns a new one that works for a while. Zero is a day.
func (r *Remote) Token(ctx context.Context, life time.Duration) (Token, error) {
	if life < 0 || life > wire.MaxPassLife {
		return Token{}, fault.Invalid.Errorf("a token works for up to %d days", wire.MaxPassLife/(24*time.Hour))
	}
	l, err := r.ledger(ctx)
	if err != nil {
		return Token{}, err
	}
	token, terms := l.newToken(cmp.Or(life, defaultTokenLife))
	if err := l.submit(ctx, bond.SetToken{Token: terms}); err != nil {
		return Token{}, err
	}
	return Token{Token: token, Expires: terms.Expires.Std()}, nil
}

// remoteLedger is a channel as a gateway has just described it. Times go by the
// gateway's clock, so this machine's may be wrong.
type remoteLedger struct {
	wire.Ledger
	remote *Remote
	now    bond.Time
	seen   time.Time
}

func (r *Remote) ledger(ctx context.Context) (remoteLedger, error) {
	all, err := ask[wire.Ledgers](ctx, r, http.MethodGet, "/"+wire.LedgerRoute, nil)
	if err != nil {
		return remoteLedger{}, err
	}
	var names []string
	for _, l := range all.Channels {
		names = append(names, fmt.Sprintf("%q (%.12s)", l.Name, l.ID))
	}
	meant := slices.DeleteFunc(all.Channels, func(l wire.Ledger) bool {
		byID := len(r.channel) >= minIDPrefix && strings.HasPrefix(l.ID.String(), strings.ToLower(r.channel))
		return r.channel != "" && !byID && !strings.EqualFold(l.Name, r.channel)
	})
	switch listed := strings.Join(names, ", "); {
	case len(names) == 0:
		return remoteLedger{}, fault.Unavailable.Errorf("the gateway at %s serves no channel now\ntry another provider's URL", r.base)
	case len(meant) == 0:
		return remoteLedger{}, fault.Refused.Errorf("the gateway at %s serves no channel named %q\nits channels: %s", r.base, r.channel, listed)
	case len(meant) > 1:
		return remoteLedger{}, fault.Invalid.Errorf("say which channel with --channel and its name or ID: %s", listed)
	}
	return remoteLedger{meant[0], r, all.Now, time.Now()}, nil
}

func (l remoteLedger) clock() time.Time { return l.now.Std().Add(time.Since(l.seen)) }

func (l remoteLedger) route(last string) string {
	return "/" + wire.LedgerRoute + "/" + l.ID.String() + "/" + last
}

// newToken returns a token that lasts no less than was asked, to a whole second.
func (l remoteLedger) newToken(life time.Duration) (string, *bond.TokenTerms) {
	token, expires := bond.NewToken(bond.AccountOf(l.remote.key)), l.clock().Add(life+time.Second-1).Truncate(time.Second)
	return token.Text(), &bond.TokenTerms{Hash: token.Hash(), Expires: bond.TimeOf(expires)}
}

// submit returns once a is final.
func (l remoteLedger) submit(ctx context.Context, a bond.Action) error {
	_, err := ask[wire.Ledger](ctx, l.remote, http.MethodPost, l.route(wire.RelayRoute), bond.Sign(l.ID, l.remote.key, a, l.Time, l.Height).Bytes())
	return err
}

// ask makes a small request of the given gateway, and waits a while for its turn if that is busy.
func ask[R any](ctx context.Context, r *Remote, method, route string, body []byte) (R, error) {
	for began, pause := time.Now(), firstPause; ; pause = min(2*pause, lastPause) {
		result, err := askOnce[R](ctx, r, method, route, body)
		if statusOf(err) != http.StatusTooManyRequests || time.Since(began) > resumePatience {
			return result, err
		} else if err := wait.Sleep(ctx, pause); err != nil {
			return result, err
		}
	}
}

func askOnce[R any](ctx context.Context, r *Remote, method, route string, body []byte) (result R, _ error) {
	limited, cancel := context.WithTimeoutCause(ctx, askTimeout, errSilent)
	defer cancel()
	req, err := http.NewRequestWithContext(limited, method, r.base+route, bytes.NewReader(body))
	if err != nil {
		return result, fault.Invalid.Errorf("%w", err)
	}
	req.Header.Set("Content-Type", "application/octet-stream")
	resp, err := r.http.Do(req)
	if err != nil {
		return result, cmp.Or(ctx.Err(), unreachable(r.base, err))
	}
	result, err = decodeAnswer[R](r.base, resp)
	return result, cmp.Or(ctx.Err(), err)
}

var errSilent = errors.New("it went silent")

func unreachable(gateway string, err error) error {
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	advice := "check the URL and the connection, or try another provider's URL"
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		advice = "if a private authority signed its certificate, name that one's file in SSL_CERT_FILE"
	}
	// The cause is not wrapped, since its timeouts are not the caller's.
	return fault.Unavailable.Errorf("cannot reach the gateway at %s: %v\n%s", gateway, err, advice)
}

// decodeAnswer closes resp. Any answer but 200 is a *wire.Problem.
func decodeAnswer[R any](gateway string, resp *http.Response) (result R, _ error) {
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxProblem))
	if err != nil {
		return result, unreachable(gateway, err)
	}
	if resp.StatusCode == http.StatusOK && json.Unmarshal(data, &result) == nil {
		return result, nil
	}
	p := &wire.Problem{}
	if json.Unmarshal(data, p) != nil || p.Kind == "" || p.Detail == "" {
		p = strangeAnswer(gateway, resp)
	}
	p.Status = resp.StatusCode
	return result, p
}

// strangeAnswer words a response that has no problem of the gateway's, as one from a proxy.
func strangeAnswer(gateway string, resp *http.Response) *wire.Problem {
	kind, advice := fault.Invalid, "check that this is the URL of a provider's gateway, and not of its API"
	switch status := resp.StatusCode; {
	case status/100 == 3:
		advice = fmt.Sprintf("it redirects to %.200q: give the gateway's own URL", resp.Header.Get("Location"))
	case status == http.StatusRequestEntityTooLarge:
		kind, advice = fault.Refused, "a proxy in front of it limits the size of requests: tell its operator"
	case status >= 500 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout:
		kind, advice = fault.Unavailable, "try again later, or try another provider's URL"
	}
	return wire.ProblemOf(kind.Errorf("%s answered %d %s\n%s", gateway, resp.StatusCode, http.StatusText(resp.StatusCode), advice))
}
