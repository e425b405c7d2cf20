package server

import (
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/node"
)

const (
	// maxWatches bounds the subfeeds of one request.
	maxWatches = 1000
	// maxMessageBytes is where one reply stops. The client then asks for the rest.
	maxMessageBytes = 64 << 20
	// catchUpTimeout bounds the first read, which is made however short the wait is.
	catchUpTimeout = 10 * time.Second
	// lookAgain is the pause before asking again for a feed that cannot be had yet.
	lookAgain = 250 * time.Millisecond
)

type watchRequest struct {
	Watches map[string]struct {
		Feed     string `json:"feedId"`
		Subfeed  string `json:"subfeedHash"`
		Position uint64 `json:"position"`
		Channel  string `json:"channelName"`
	} `json:"subfeedWatches"`
	Wait   milliseconds `json:"waitMsec"`
	Signed bool         `json:"signed"`
	Limit  int          `json:"maxNumMessages"`
}

type watchReply struct {
	outcome
	Messages map[string][]json.RawMessage `json:"messages"`
}

// watch gathers the messages of one subfeed, from a position on.
type watch struct {
	name, channel string
	ref           feeds.Ref
	next          uint64
	signed        bool
	limit, room   int // messages, or 0 for all; bytes

	previous []byte // the signature before next
	messages []json.RawMessage
}

// watchMessages answers with all that is there, or else waits for the first that comes.
func (s *Server) watchMessages(ctx context.Context, in watchRequest) (watchReply, error) {
	if len(in.Watches) > maxWatches {
		return watchReply{}, fault.Invalid.Errorf("%d subfeeds are over the limit of %d for one request", len(in.Watches), maxWatches)
	}
	var watches []*watch
	for name, w := range in.Watches {
		ref, err := parseRef(w.Feed, w.Subfeed)
		if err != nil {
			return watchReply{}, err
		}
		watches = append(watches, &watch{
			name: name, channel: cmp.Or(w.Channel, node.LocalOnly), ref: ref, next: w.Position, signed: in.Signed,
			limit: max(in.Limit, 0), room: maxMessageBytes / len(in.Watches), messages: []json.RawMessage{},
		})
	}
	waiting, stop := context.WithTimeout(ctx, in.Wait.duration())
	defer stop()
	err := each(watches, func(w *watch) error { return s.catchUp(ctx, w) })
	if err == nil && !slices.ContainsFunc(watches, func(w *watch) bool { return len(w.messages) > 0 }) {
		err = each(watches, func(w *watch) error {
			defer stop()
			return s.follow(waiting, w)
		})
	}
	reply := watchReply{success(), map[string][]json.RawMessage{}}
	for _, w := range watches {
		reply.Messages[w.name] = w.messages
	}
	return reply, err
}

func each(watches []*watch, do func(*watch) error) error {
	var g errgroup.Group
	for _, w := range watches {
		g.Go(func() error { return do(w) })
	}
	return g.Wait()
}

// catchUp reads what the channel has now or, if it cannot say, what is here.
func (s *Server) catchUp(ctx context.Context, w *watch) error {
	brief, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	answered, err := s.read(brief, w, w.channel, false)
	if err == nil && !answered && w.channel != node.LocalOnly {
		_, err = s.read(ctx, w, node.LocalOnly, false)
	}
	return err
}

// follow returns when the watch has a message, or ctx ends.
func (s *Server) follow(ctx context.Context, w *watch) error {
	for ctx.Err() == nil {
		if _, err := s.read(ctx, w, w.channel, true); err != nil || len(w.messages) > 0 {
			return err
		}
		select {
		case <-time.After(lookAgain):
		case <-ctx.Done():
		}
	}
	return nil
}

var errEnough = errors.New("the watch has enough")

// read adds to the watch. To kachery, a feed that is unknown or out of reach is only empty so far.
func (s *Server) read(ctx context.Context, w *watch, channel string, follow bool) (answered bool, _ error) {
	o := node.FeedReading{From: w.next, Follow: follow, Limit: w.limit}
	if w.signed && w.next > 0 {
		if o.From--; o.Limit > 0 {
			o.Limit++
		}
	}
	err := s.Node.ReadFeed(ctx, channel, w.ref, o, func(entries []feeds.Entry) error {
		for _, e := range entries {
			if w.add(e); w.room <= 0 || w.limit > 0 && len(w.messages) >= w.limit {
				return errEnough
			}
		}
		if follow && len(w.messages) > 0 {
			return errEnough
		}
		return nil
	})
	switch kind := fault.Of(err); {
	case err == nil || errors.Is(err, errEnough):
		return true, nil
	case ctx.Err() != nil || kind == fault.NotFound || kind == fault.Unavailable:
		return false, nil
	}
	return false, err
}

// signedBody is the body of kachery's envelope. The signatures in it are Surety's.
type signedBody struct {
	Message  json.RawMessage `json:"message"`
	Number   uint64          `json:"messageNumber"`
	Previous string          `json:"previousSignature,omitempty"`
	Time     int64           `json:"timestamp"`
}

func (w *watch) add(e feeds.Entry) {
	if e.Position >= w.next {
		message := slices.Clone(e.Message)
		if w.signed {
			message, _ = json.Marshal(struct { // a feed holds only JSON
				Body      signedBody `json:"body"`
				Signature string     `json:"signature"`
			}{signedBody{e.Message, e.Position, hex.EncodeToString(w.previous), e.Time}, hex.EncodeToString(e.Signature)})
		}
		w.messages, w.next, w.room = append(w.messages, message), e.Position+1, w.room-len(message)
	}
	w.previous = slices.Clone(e.Signature)
}
