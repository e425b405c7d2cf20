package cas

import (
	"context"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/codec"
)

// Object describes a whole file, tree or graph.
type Object struct {
	CID      cid.Cid `cbor:"1,keyasint"`
	Dir      bool    `cbor:"2,keyasint"`
	SHA1     SHA1    `cbor:"3,keyasint"` // zero for a tree
	Manifest SHA1    `cbor:"4,keyasint"` // zero without pages
	Size     int64   `cbor:"5,keyasint"` // bytes of the file, or of all files of the tree, repeats counted
	DAGSize  int64   `cbor:"6,keyasint"` // bytes of all blocks, repeats counted, without the manifest
	// Graph is set, along with Dir, for a DAG that has a block that is not valid
	// UnixFS, and for a lone symbolic link. Its DAGSize counts each block once,
	// and its Size is that or the size of its largest file, whichever is more.
	Graph bool `cbor:"7,keyasint,omitempty"`
}

// URI returns sha1://H/label[?manifest=M] for a file and ipfs://CID for a
// tree. Whatever the label, it parses back to the same hashes.
func (o Object) URI(label string) string {
	if o.Dir || o.SHA1.IsZero() {
		return Name{CID: o.CID}.String()
	}
	return Name{SHA1: o.SHA1, Manifest: o.Manifest, Label: label}.String()
}

// Place is where a name leads.
type Place struct {
	Root   Object  `cbor:"1,keyasint"` // the held object that contains it
	CID    cid.Cid `cbor:"2,keyasint"` // the file or folder named; for a page, the file it is part of
	Dir    bool    `cbor:"3,keyasint"`
	Offset int64   `cbor:"4,keyasint"` // of the bytes named, within that file
	Length int64   `cbor:"5,keyasint"` // for a folder, 0 unless it is the root
	Page   bool    `cbor:"6,keyasint"` // only part of the file
}

// Reason says why an object is kept.
type Reason uint8

// The reasons to keep an object.
const (
	Own    Reason = iota + 1 // the user put or got it
	Shared                   // it lies outside the store and is served from there
	Owed                     // a provider's duty
	Cached                   // a provider keeps it while there is room
)

// AnyChannel stands for every channel, and this machine, in a look-up.
const AnyChannel = "*"

// Hold keeps an object in the store and lets one channel see it.
type Hold struct {
	Channel string `cbor:"1,keyasint,omitempty"` // channel ID; "" is this machine only
	Reason  Reason `cbor:"2,keyasint"`
	Label   string `cbor:"3,keyasint,omitempty"` // file name; not part of the hold's identity
}

// Held is an object of the store with its holds. It has no CBOR form.
type Held struct {
	Object
	Holds  []Hold
	Linked string // the outside path, if the bytes lie there
	// Damaged is set once bytes of the object were found wrong or missing, until it is mended.
	Damaged bool
}

// Progress is told how many bytes are done, often and from any goroutine.
// The total is negative while unknown. A Progress may be nil.
type Progress func(done, total int64)

// PutOptions are the options of Put, PutCAR and their forms for streams.
type PutOptions struct {
	// Hold is added to the object. With the reason Shared, Put indexes the
	// file or tree where it lies and copies nothing.
	Hold     Hold
	Progress Progress
	// Skipped, if set, is told of each entry that a tree cannot hold, such as a socket.
	Skipped func(path, kind string)
	// Hashed, if set, is told the object's names just before it gets its hold.
	Hashed func(Object)
	// Trial only finds the names and sizes: nothing is kept, and Hashed is not called.
	Trial bool
}

// FetchOptions are the options of Fetch and FetchPage.
type FetchOptions struct {
	Hold Hold
	// The fetch ends with fault.Refused as soon as the declared or received
	// bytes pass these. A negative value is no limit; zero is a limit.
	MaxSize, MaxDAGSize int64
	// Graph says that the object is a graph. If the content is not as this
	// says, either way, the fetch ends with fault.Invalid.
	Graph bool
	// Part, if set, is a block that the graph must have.
	Part cid.Cid
	// Trial makes Fetch take every block from the source, whatever the store
	// has, and keep nothing. It leaves other attempts at the object as they are.
	Trial bool
	// Blacklist, if set, ends the fetch with its refusal and drops the data: before
	// a listed block is asked for, and when a file shows a listed SHA-1.
	Blacklist Blacklist
	// Check, if set, runs when all is verified and hashed, before the object
	// gets its final name. Its error drops the data and ends the fetch.
	Check func(Object) error
	// Manifest, if set, may return the manifest of a large file, while that is fetched.
	// Its pages are then hashed only when they are looked up. It is not used with a Blacklist.
	Manifest func(context.Context) []byte
	// Served says that others are about to read the object, which therefore goes through the page cache.
	Served bool
	// Export, if set, is given a head start on a copy of the object. No one else may use it meanwhile.
	Export   *Export
	Progress Progress
}

// ExportOptions are the options of Export.
type ExportOptions struct {
	Overwrite bool
	Progress  Progress
}

// wireCID is a CID in CBOR: a byte string, which is empty for cid.Undef.
type wireCID struct{ cid.Cid }

func (c *wireCID) UnmarshalBinary(data []byte) error {
	if len(data) == 0 {
		c.Cid = cid.Undef
		return nil
	}
	return c.Cid.UnmarshalBinary(data)
}

// UnmarshalCBOR decodes an Object, the zero one too.
func (o *Object) UnmarshalCBOR(data []byte) error {
	type plain Object
	v, err := codec.Decode[struct {
		plain
		CID wireCID `cbor:"1,keyasint"`
	}](data)
	*o = Object(v.plain)
	o.CID = v.CID.Cid
	return err
}

// UnmarshalCBOR decodes a Place, the zero one too.
func (p *Place) UnmarshalCBOR(data []byte) error {
	type plain Place
	v, err := codec.Decode[struct {
		plain
		CID wireCID `cbor:"2,keyasint"`
	}](data)
	*p = Place(v.plain)
	p.CID = v.CID.Cid
	return err
}
