package cas

import (
	"encoding/base64"
	"iter"
	"slices"
	"strconv"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/cas/internal/disk"
	"github.com/surety-store/surety/cas/internal/kv"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

// formatVersion covers the index and the layout of the store's folders.
const formatVersion = "1"

// setID names all the records of one put or fetch, which is needed because the
// root CID is known only at the end. It is 16 hex digits and grows with time.
type setID string

// The keys of the index. docs/store.md lists them with their values.
const (
	versionKey       = "/version"
	countsKey        = "/counts"
	scrubKey         = "/scrub"
	rootPrefix       = "/o/"
	pendingPrefix    = "/w/"
	retiredPrefix    = "/z/"
	unrecordedPrefix = "/u/"
	damagedPrefix    = "/x/"
	laidPrefix       = "/l/"
	usersPrefix      = "/B/"
)

func rootKey(id cid.Cid) string            { return rootPrefix + keyOf(id) }
func unrecordedKey(id cid.Cid) string      { return unrecordedPrefix + keyOf(id) }
func damagedKey(id cid.Cid) string         { return damagedPrefix + keyOf(id) }
func flawsOf(set setID) string             { return "/y/" + string(set) + "/" }
func liveKey(set setID) string             { return "/s/" + string(set) }
func pendingKey(set setID) string          { return pendingPrefix + string(set) }
func retiredKey(set setID) string          { return retiredPrefix + string(set) }
func resumeKey(name string) string         { return "/r/" + name }
func packKey(set setID) string             { return "/k/" + string(set) }
func blocksOf(set setID) string            { return "/b/" + string(set) + "/" }
func blockUsers(id cid.Cid) string         { return usersPrefix + keyOf(id) + "/" }
func itemsOf(set setID) string             { return "/i/" + string(set) + "/" }
func claimsOf(set setID) string            { return "/c/" + string(set) + "/" }
func claimants(id cid.Cid) string          { return "/C/" + keyOf(id) + "/" }
func copyKey(id cid.Cid) string            { return "/f/" + keyOf(id) }
func laidKey(id cid.Cid) string            { return laidPrefix + keyOf(id) }
func takenKey(h SHA1) string               { return "/p/" + h.String() }
func aliasesOf(h SHA1, r aliasRank) string { return "/a/" + h.String() + "/" + string(r) + "/" }

func keyOf(id cid.Cid) string { return base64.RawURLEncoding.EncodeToString(id.Bytes()) }

func cidOf(key string) (cid.Cid, error) {
	raw, err := base64.RawURLEncoding.DecodeString(key)
	if err == nil {
		var id cid.Cid
		if id, err = cid.Cast(raw); err == nil {
			return id, nil
		}
	}
	return cid.Undef, fault.Corrupt.Errorf("the index has the malformed key %q: %w", key, err)
}

// cidsUnder yields the CIDs in which the keys under prefix end.
func (s *Store) cidsUnder(prefix string) iter.Seq2[cid.Cid, error] {
	return func(yield func(cid.Cid, error) bool) {
		for pair, err := range s.db.Scan(prefix) {
			var id cid.Cid
			if err == nil {
				id, err = cidOf(pair.Key)
			}
			if !yield(id, err) {
				return
			}
		}
	}
}

// counts are the index's running totals.
type counts struct {
	Set     setID  `cbor:"1,keyasint"` // the latest
	Changes uint64 `cbor:"2,keyasint"` // of root records
	Used    int64  `cbor:"3,keyasint"` // bytes of copies and packs
}

func (set setID) valid() bool {
	_, err := strconv.ParseUint(string(set), 16, 64)
	return err == nil && len(set) == 16
}

func (set setID) next() setID {
	n, _ := strconv.ParseUint(string(set), 16, 64) // zero before the first set
	digits := strconv.FormatUint(n+1, 16)
	return setID("0000000000000000"[len(digits):] + digits)
}

// rootRecord makes a set an object. It is written last and deleted first.
type rootRecord struct {
	Object  Object `cbor:"1,keyasint"`
	Set     setID  `cbor:"2,keyasint"`
	Since   setID  `cbor:"3,keyasint"` // the object's first set
	Holds   []Hold `cbor:"4,keyasint"`
	Linked  string `cbor:"5,keyasint,omitempty"`
	Pack    int64  `cbor:"6,keyasint,omitempty"` // the size of the set's pack, if it has one
	Damaged bool   `cbor:"7,keyasint,omitempty"`
}

func (r rootRecord) visible(channel string) bool {
	return channel == AnyChannel || slices.ContainsFunc(r.Holds, func(h Hold) bool { return h.Channel == channel })
}

// location says where the bytes of a block lie: in Data, in its set's pack, or
// as Length bytes of a file, which a leaf that is not raw wraps in Before and After.
type location struct {
	File   wireCID `cbor:"1,keyasint,omitempty"`
	Offset int64   `cbor:"2,keyasint,omitempty"`
	Length int     `cbor:"3,keyasint,omitempty"`
	CRC    uint32  `cbor:"4,keyasint"` // of the whole block
	Before []byte  `cbor:"5,keyasint,omitempty"`
	After  []byte  `cbor:"6,keyasint,omitempty"`
	Packed bool    `cbor:"7,keyasint,omitempty"`
	Data   []byte  `cbor:"8,keyasint,omitempty"`
}

// inline reports whether the block lies in no file of its own.
func (l location) inline() bool { return !l.File.Defined() }

// item describes something in a set that has a name: a file, folder, symbolic
// link or manifest.
type item struct {
	Dir      bool    `cbor:"1,keyasint,omitempty"`
	Symlink  bool    `cbor:"2,keyasint,omitempty"`
	Size     int64   `cbor:"3,keyasint,omitempty"`
	SHA1     SHA1    `cbor:"4,keyasint,omitzero"`
	Pages    []SHA1  `cbor:"5,keyasint,omitempty"`
	Manifest wireCID `cbor:"6,keyasint,omitempty"`
	Top      bool    `cbor:"7,keyasint,omitempty"` // the file is the whole object
	Stored   bool    `cbor:"8,keyasint,omitempty"` // its leaves lie in its copy in the store
	// A shared file lies at Outside, where it was last found intact, or
	// Changed, when it had this Stamp.
	Outside string     `cbor:"9,keyasint,omitempty"`
	Stamp   disk.Stamp `cbor:"10,keyasint,omitzero"`
	Changed bool       `cbor:"11,keyasint,omitempty"`
	// Told is set if Pages came from a manifest, and not from hashing.
	Told bool `cbor:"12,keyasint,omitempty"`
}

// aliasRank orders the meanings of one SHA-1.
type aliasRank string

const (
	rankObject aliasRank = "0"
	rankInside aliasRank = "1" // a file in a tree, or a manifest
	rankPage   aliasRank = "2"
)

// alias is the bytes that a SHA-1 names.
type alias struct {
	File   wireCID `cbor:"1,keyasint"`
	Offset int64   `cbor:"2,keyasint,omitempty"`
	Length int64   `cbor:"3,keyasint,omitempty"`
}

// aliases yields the key and value of each alias of the item id in set.
func (it item) aliases(set setID, id cid.Cid) iter.Seq2[string, alias] {
	return func(yield func(string, alias) bool) {
		rank := rankInside
		if it.Top {
			rank = rankObject
		}
		if it.SHA1.IsZero() || !yield(aliasesOf(it.SHA1, rank)+string(set), alias{wireCID{id}, 0, it.Size}) {
			return
		}
		for i, page := range it.Pages {
			start, end := it.page(i)
			if !yield(aliasesOf(page, rankPage)+string(set), alias{wireCID{id}, start, end - start}) {
				return
			}
		}
	}
}

// get reads and decodes a record, and reports whether it exists.
func get[T any](db *kv.DB, key string) (record T, ok bool, err error) {
	raw, ok, err := db.Get(key)
	if err != nil || !ok {
		return record, false, err
	}
	record, err = decode[T](raw)
	return record, err == nil, err
}

func decode[T any](raw []byte) (T, error) {
	record, err := codec.Decode[T](raw)
	if err != nil {
		err = fault.Corrupt.Errorf("the index is damaged: %w", err)
	}
	return record, err
}
