package chain

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cometbft/cometbft/consensus"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/surety-store/surety/internal/durable"
)

// walPath is CometBFT's write-ahead log of the round in progress. It moves the
// file to wal.000, wal.001 and so on at every 10 MiB.
func walPath(dir string) string { return filepath.Join(dir, "wal", "wal") }

// resetWAL rewrites the log as the mark that ends height and the intact
// messages after it. A crash can leave the mark out or tear the last message.
// CometBFT starts all the same, but after a second crash it may not find its
// own votes, and a validator that cannot repeat them is stuck in that round.
func resetWAL(path string, height int64) error {
	if err := durable.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	var buf bytes.Buffer
	out := consensus.NewWALEncoder(&buf)
	mark := &consensus.TimedWALMessage{Time: time.Now(), Msg: consensus.EndHeightMessage{Height: height}}
	if err := out.Encode(mark); err != nil {
		return err
	}
	if _, err := readRound(path, height, out.Encode); err != nil {
		return err
	}
	if err := durable.WriteFile(path, buf.Bytes(), 0o600); err != nil {
		return err
	}
	return trimWAL(path, 0)
}

// readRound calls fn with the messages for the block after height. It reports
// whether they are whole, and the last in the log.
func readRound(path string, height int64, fn func(*consensus.TimedWALMessage) error) (last bool, _ error) {
	wal, err := consensus.NewWAL(path)
	if err != nil {
		return false, err
	}
	defer wal.Group().Close()
	r, found, err := wal.SearchForEndHeight(height, &consensus.WALSearchOptions{IgnoreDataCorruptionErrors: true})
	if !found {
		return false, err
	}
	defer func() { _ = r.Close() }()
	for in := consensus.NewWALDecoder(r); ; {
		msg, err := in.Decode()
		if errors.Is(err, io.EOF) || consensus.IsDataCorruptionError(err) {
			return errors.Is(err, io.EOF), nil
		} else if err != nil {
			return false, err
		}
		// The log is ahead of a restored copy if no peer got the last block. Its messages make it again.
		if _, ended := msg.Msg.(consensus.EndHeightMessage); ended {
			return false, nil
		}
		if err := fn(msg); err != nil {
			return false, err
		}
	}
}

// recallSigned rebuilds the signer's lost record from the log, which has each
// signature before it leaves the node. It needs the log and the blocks to agree
// on where they end, and otherwise returns a record that forbids everything.
func (c *Chain) recallSigned() signRecord {
	if c.restoring() {
		return floor(unknownHeight)
	}
	height, chainID := c.disk.blocks.Height(), c.replica.era.chainID
	record := floor(height)
	last, err := readRound(walPath(c.cfg.Dir), height, func(msg *consensus.TimedWALMessage) error {
		pb, err := consensus.WALToProto(msg.Msg)
		info := pb.GetMsgInfo()
		if err != nil || info == nil || info.PeerID != "" {
			return err
		}
		if p := info.Msg.GetProposal(); p != nil && p.Proposal.Height > height {
			record = signRecord{
				Height: p.Proposal.Height, Round: p.Proposal.Round, Step: stepPropose,
				SignBytes: types.ProposalSignBytes(chainID, &p.Proposal), Signature: p.Proposal.Signature,
			}
		} else if v := info.Msg.GetVote().GetVote(); v != nil && v.Height > height {
			record = signRecord{Height: v.Height, Round: v.Round, Step: stepPrevote, SignBytes: types.VoteSignBytes(chainID, v), Signature: v.Signature}
			if v.Type == cmtproto.PrecommitType {
				record.Step = stepPrecommit
			}
		}
		return nil
	})
	if err != nil || !last {
		return floor(unknownHeight)
	}
	return record
}

// trimWAL deletes all but the newest few of the log's full files. CometBFT
// itself would keep a gigabyte of them.
func trimWAL(path string, keep int) error {
	dir := filepath.Dir(path)
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	files = slices.DeleteFunc(files, func(f os.DirEntry) bool {
		return !strings.HasPrefix(f.Name(), filepath.Base(path)+".")
	})
	slices.SortStableFunc(files, func(a, b os.DirEntry) int { return cmp.Compare(len(a.Name()), len(b.Name())) })
	for _, f := range files[:max(0, len(files)-keep)] {
		if err := os.Remove(filepath.Join(dir, f.Name())); err != nil {
			return err
		}
	}
	return nil
}
