package server

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"time"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/fault"
)

// appendTimeout bounds an append, for the client would wait for ever.
const appendTimeout = time.Minute

type feedRequest struct {
	Name     string            `json:"feedName"`
	Feed     string            `json:"feedId"`
	Subfeed  string            `json:"subfeedHash"`
	Messages []json.RawMessage `json:"messages"`
}

func parseRef(feed, subfeed string) (ref feeds.Ref, err error) {
	if ref.Feed, err = feeds.ParseID(feed); err == nil {
		ref.Subfeed, err = feeds.SubfeedNamed("~" + subfeed)
	}
	return ref, err
}

// nameKey is the mutable under which the daemon kept the ID of a named feed.
func (in feedRequest) nameKey() []byte {
	key, _ := json.Marshal(map[string]string{"type": "feedIdForName", "feedName": in.Name}) // strings
	return key
}

type feedIdentity struct {
	outcome
	Feed string `json:"feedId"`
}

// createFeed makes a random key, as kachery does. The channel hears of the feed at its first append.
func (s *Server) createFeed(_ context.Context, in feedRequest) (feedIdentity, error) {
	var seed [32]byte
	_, _ = rand.Read(seed[:]) // never fails
	id, err := s.Node.AdoptFeed(seed)
	if err == nil && in.Name != "" {
		_, err = s.Node.Mutables().Set(in.nameKey(), []byte(`"`+id.String()+`"`), true)
	}
	return feedIdentity{success(), id.String()}, err
}

func (s *Server) getFeedID(_ context.Context, in feedRequest) (reply feedIdentity, _ error) {
	value, found, err := s.Node.Mutables().Get(in.nameKey())
	reply.Success = found && json.Unmarshal(value, &reply.Feed) == nil
	return reply, err
}

func (s *Server) deleteFeed(ctx context.Context, in feedRequest) (outcome, error) {
	id, err := feeds.ParseID(in.Feed)
	if err != nil {
		return outcome{}, err
	}
	_, err = s.Node.ForgetFeed(ctx, id, true)
	return success(), err
}

type feedInfo struct {
	outcome
	Writable bool `json:"isWriteable"`
}

func (s *Server) getFeedInfo(ctx context.Context, in feedRequest) (feedInfo, error) {
	id, err := feeds.ParseID(in.Feed)
	return feedInfo{success(), err == nil && s.Node.RecoverFeedKey(ctx, id)}, err
}

func (s *Server) appendMessages(ctx context.Context, in feedRequest) (outcome, error) {
	ref, err := parseRef(in.Feed, in.Subfeed)
	if err != nil || len(in.Messages) == 0 {
		return success(), err
	}
	channel, err := s.homeChannel()
	if err != nil {
		return outcome{}, err
	}
	messages := make([][]byte, len(in.Messages))
	for i, m := range in.Messages {
		messages[i] = m
	}
	ctx, cancel := context.WithTimeout(ctx, appendTimeout)
	defer cancel()
	if _, err = s.Node.AppendFeed(ctx, channel, ref, messages, client.FeedWriteOptions{}); errors.Is(err, context.DeadlineExceeded) {
		err = fault.Unavailable.Errorf("the channel did not confirm the messages within %s\nread the subfeed before you append them again", appendTimeout)
	}
	return success(), err
}

type messageCount struct {
	outcome
	Count uint64 `json:"numMessages"`
}

func (s *Server) countMessages(_ context.Context, in feedRequest) (messageCount, error) {
	ref, err := parseRef(in.Feed, in.Subfeed)
	if err != nil {
		return messageCount{}, err
	}
	count, err := s.Node.FeedLength(ref)
	if errors.Is(err, fault.NotFound) {
		err = nil
	}
	return messageCount{success(), count}, err
}
