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
	if err := errors.Join(out.Encode(mark), copyRound(out, path, height)); err != nil {
		return err
	}
	if err := durable.WriteFile(path, buf.Bytes(), 0o600); err != nil {
		return err
	}
	return trimWAL(path, 0)
}

// copyRound copies the messages that follow the end of height.
func copyRound(out *consensus.WALEncoder, path string, height int64) error {
	wal, err := consensus.NewWAL(path)
	if err != nil {
		return err
	}
	defer wal.Group().Close()
	r, found, err := wal.SearchForEndHeight(height, &consensus.WALSearchOptions{IgnoreDataCorruptionErrors: true})
	if !found {
		return err
	}
	defer func() { _ = r.Close() }()
	for in := consensus.NewWALDecoder(r); ; {
		msg, err := in.Decode()
		if errors.Is(err, io.EOF) || consensus.IsDataCorruptionError(err) {
			return nil
		} else if err != nil {
			return err
		}
		if err := out.Encode(msg); err != nil {
			return err
		}
	}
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
