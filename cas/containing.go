package cas

import (
	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// Containing returns an object with a hold on channel that has the block, and
// the CID under which it has it, which may be id's other version. Unlike Locate
// it finds any block, also a stretch of a file. The error is fault.NotFound if
// there is none.
func (s *Store) Containing(id cid.Cid, channel string) (Object, cid.Cid, error) {
	for _, id := range []cid.Cid{id, otherVersion(id)} {
		if !id.Defined() {
			continue
		}
		for pair, err := range s.db.Scan(blockUsers(id)) {
			if err != nil {
				return Object{}, cid.Undef, err
			}
			if r, ok, err := s.rootOfSet(setID(pair.Key), channel); ok || err != nil {
				return r.Object, id, err
			}
		}
	}
	return Object{}, cid.Undef, fault.NotFound.Errorf("block %s is not in the store", id)
}
