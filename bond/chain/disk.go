package chain

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	dbm "github.com/cometbft/cometbft-db"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/store"
	iavldb "github.com/cosmos/iavl/db"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/durable"
	"github.com/surety-store/surety/internal/fault"
)

const (
	formatFile    = "format"
	formatLine    = "surety-ledger %d %s\n" // the version and the channel
	formatVersion = 1
)

// disk is the ledger's one database, divided by key prefix so that its parts
// share one small cache.
type disk struct {
	db        *levelDB
	blocks    *store.BlockStore
	consensus sm.Store
	evidence  dbm.DB
	state     iavldb.DB
}

// openDisk calls fail for a block that cannot be read later on.
func openDisk(dir string, id bond.ChannelID, toRead bool, fail func(error)) (*disk, error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if err := checkFormat(filepath.Join(dir, formatFile), id); err != nil {
		return nil, err
	}
	data := filepath.Join(dir, "data.db")
	readOnly := toRead && hasShortJournal(data)
	db, err := openLevelDB(data, &opt.Options{
		ReadOnly:               readOnly,
		BlockCacheCapacity:     16 * opt.MiB,
		WriteBuffer:            8 * opt.MiB,
		OpenFilesCacheCapacity: 256,
		DisableSeeksCompaction: true, // reads of the tree would have it rewrite tables without end
		Filter:                 filter.NewBloomFilter(10),
	})
	if err != nil {
		return nil, err
	}
	part := func(prefix string) dbm.DB { return dbm.NewPrefixDB(db, []byte(prefix)) }
	d := &disk{
		db:        db,
		consensus: sm.NewStore(part("c/"), sm.StoreOptions{DiscardABCIResponses: true}),
		evidence:  part("e/"),
		state:     treeDB{part("s/")},
	}
	return d, guard(func() error {
		d.blocks = store.NewBlockStore(blockDB{part("b/"), fail})
		if readOnly {
			return nil
		}
		return durable.SyncDir(dir)
	})
}

// hasShortJournal reports whether LevelDB is quicker to open read-only. It then
// syncs nothing, but leaves its journal to be replayed again the next time.
func hasShortJournal(dir string) bool {
	const short = 256 << 10
	entries, _ := os.ReadDir(dir) // LevelDB tells why not
	journals := slices.DeleteFunc(entries, func(e os.DirEntry) bool { return filepath.Ext(e.Name()) != ".log" })
	if len(journals) != 1 {
		return false
	}
	info, err := journals[0].Info()
	return err == nil && info.Size() <= short
}

func checkFormat(path string, id bond.ChannelID) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return durable.WriteFile(path, fmt.Appendf(nil, formatLine, formatVersion, id), 0o600)
	} else if err != nil {
		return err
	}
	var version int
	var channel string
	switch _, err := fmt.Sscanf(string(data), formatLine, &version, &channel); {
	case err != nil:
		return fault.Corrupt.Errorf("%q is damaged: %w", path, err)
	case data[len(data)-1] != '\n':
		return fault.Corrupt.Errorf("%q is cut short", path)
	case version != formatVersion:
		return fault.Invalid.Errorf("it has format %d and this program reads format %d: upgrade Surety", version, formatVersion)
	case channel != id.String():
		return fault.Invalid.Errorf("it belongs to channel %q, not to %s", channel, id)
	}
	return nil
}

func (d *disk) close() error { return d.db.Close() }

// head describes a stored block.
func (d *disk) head(height bond.Height) (Head, error) {
	meta := d.blocks.LoadBlockMeta(int64(height))
	if meta == nil {
		return Head{}, fault.Corrupt.Errorf("block %d is missing from the ledger's database", height)
	}
	return Head{Height: height, Time: bond.TimeOf(meta.Header.Time), Hash: meta.BlockID.Hash}, nil
}

// blockDB reports a failed read to fail and answers "absent". CometBFT would
// panic, in goroutines that nothing guards and that briefly outlive the database.
type blockDB struct {
	dbm.DB
	fail func(error)
}

func (db blockDB) Get(key []byte) ([]byte, error) {
	value, err := db.DB.Get(key)
	if err != nil {
		db.fail(fmt.Errorf("read a block: %w", err))
		value = nil
	}
	return value, nil
}

// treeDB is a database as iavl wants it.
type treeDB struct{ dbm.DB }

func (db treeDB) Iterator(start, end []byte) (iavldb.Iterator, error) {
	return db.DB.Iterator(start, end)
}

func (db treeDB) ReverseIterator(start, end []byte) (iavldb.Iterator, error) {
	return db.DB.ReverseIterator(start, end)
}

func (db treeDB) NewBatch() iavldb.Batch            { return wholeBatch{db.DB.NewBatch()} }
func (db treeDB) NewBatchWithSize(int) iavldb.Batch { return db.NewBatch() }

// wholeBatch hides its size, so that iavl never flushes part of a version.
// A version is one atomic write, and no crash can tear it.
type wholeBatch struct{ dbm.Batch }

func (wholeBatch) GetByteSize() (int, error) { return 0, nil }
