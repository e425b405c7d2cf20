package chain

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cometbft/cometbft/consensus"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/p2p"
)

const (
	historyProtocol = "history/1"
	// historyBatch is the most blocks in one answer. Membership is checked anew for each.
	historyBatch = 1024
	// maxHistoryStreams is the most answers given at once. A peer may have
	// a second, since it can ask again before the first is seen to have ended.
	maxHistoryStreams  = 32
	historyStreamsEach = 2
	// historyTimeout bounds the transfer of one block.
	historyTimeout = 15 * time.Second
	// historyPatience bounds a sender's wait for a reader that is busy applying blocks.
	historyPatience = 2 * time.Minute
)

type historyRequest struct {
	From bond.Height `cbor:"1,keyasint"`
}

// historyBlock is a block and the votes that made it final, in CometBFT's protobuf.
type historyBlock struct {
	Block  []byte `cbor:"1,keyasint"`
	Commit []byte `cbor:"2,keyasint"`
}

func (b historyBlock) parse() (*types.Block, *types.PartSet, *types.Commit, error) {
	var rawBlock cmtproto.Block
	var rawCommit cmtproto.Commit
	if err := errors.Join(rawBlock.Unmarshal(b.Block), rawCommit.Unmarshal(b.Commit)); err != nil {
		return nil, nil, nil, err
	}
	block, err := types.BlockFromProto(&rawBlock)
	if err != nil {
		return nil, nil, nil, err
	}
	commit, err := types.CommitFromProto(&rawCommit)
	if err != nil {
		return nil, nil, nil, err
	}
	parts, err := block.MakePartSet(types.BlockPartSizeBytes)
	return block, parts, commit, err
}

// history streams old blocks to a node that is behind. CometBFT verifies and
// applies them while consensus runs, so a node never waits to switch modes,
// and catches up as quickly after a sleep as after a restart.
type history struct {
	chain   *Chain
	engine  *engine
	net     *p2p.Channel
	serving *slots
}

func newHistory(c *Chain, e *engine, net *p2p.Channel) *history {
	return &history{chain: c, engine: e, net: net, serving: newSlots(maxHistoryStreams, historyStreamsEach)}
}

func (h *history) serve(_ context.Context, s network.Stream) {
	p := s.Conn().RemotePeer()
	if !h.serving.take(p) {
		_ = s.Reset()
		return
	}
	defer h.serving.release(p)
	if err := guard(func() error { return h.send(s) }); err != nil {
		h.chain.cfg.Log.Debug("send old blocks", "peer", p, "err", err)
		_ = s.Reset()
	}
}

func (h *history) send(s network.Stream) error {
	if err := s.SetReadDeadline(time.Now().Add(historyTimeout)); err != nil {
		return err
	}
	req, err := codec.Read[historyRequest](s, 64)
	if err != nil {
		return err
	}
	head := h.chain.Head().Height
	for height := req.From; height <= head && height-req.From < historyBatch; height++ {
		b, err := loadBlock(h.chain.disk, int64(height))
		if err != nil {
			return err
		}
		if err := errors.Join(s.SetWriteDeadline(time.Now().Add(historyPatience)), codec.Write(s, b)); err != nil {
			return err
		}
	}
	return s.Close()
}

func loadBlock(d *disk, height int64) (b historyBlock, err error) {
	blocks := d.blocks
	block, commit := blocks.LoadBlockProto(height), blocks.LoadBlockCommit(height)
	if commit == nil {
		commit = blocks.LoadSeenCommit(height)
	}
	if block == nil || commit == nil {
		return b, fmt.Errorf("block %d is not here", height)
	}
	if b.Block, err = block.Marshal(); err == nil {
		b.Commit, err = commit.ToProto().Marshal()
	}
	return b, err
}

// fetch applies one batch of the blocks that follow this node's head, which
// must not be the genesis: block 1 comes by consensus, because peers take the
// step that CometBFT announces when it ingests that one for malformed.
func (h *history) fetch(ctx context.Context, from peer.ID, head bond.Height) error {
	dialCtx, cancel := context.WithTimeout(ctx, linkTimeout)
	defer cancel()
	s, err := h.net.Open(dialCtx, from, historyProtocol)
	if err != nil {
		return err
	}
	defer func() { _ = s.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := codec.Write(s, historyRequest{From: head + 1}); err != nil {
		return err
	}
	r := bufio.NewReader(s)
	for height := head + 1; ctx.Err() == nil; height++ {
		if err := s.SetReadDeadline(time.Now().Add(historyTimeout)); err != nil {
			return err
		}
		b, err := codec.Read[historyBlock](r, 2*maxBlockBytes)
		if errors.Is(err, io.EOF) && height > head+1 {
			return nil
		} else if err != nil {
			return err
		}
		// Consensus may bring the same block meanwhile, and then it matters not why this one failed.
		if err := guard(func() error { return h.ingest(height, b) }); err != nil && h.chain.Head().Height < height {
			return fmt.Errorf("block %d: %w", height, err)
		}
	}
	return ctx.Err()
}

func (h *history) ingest(height bond.Height, b historyBlock) error {
	state := h.engine.consensus.GetState()
	if state.LastBlockHeight >= int64(height) {
		return nil
	}
	block, parts, commit, err := b.parse()
	if err != nil {
		return err
	}
	candidate, err := consensus.NewIngestCandidate(block, parts, commit, nil, h.engine.executor.ValidateBlock)
	if err != nil {
		return err
	}
	if err := candidate.Verify(state); err != nil {
		return err
	}
	return h.engine.consensus.IngestVerifiedBlock(candidate)
}
