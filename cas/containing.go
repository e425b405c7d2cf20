package cas

import (
	"cmp"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

// Containing returns an object with a hold on channel that has the block, and
// the CID under which it has it, which may be id's other version. Unlike Locate
// it finds any block, also a stretch of a file. The place has no length. The
// error is the filter's if that has turned all down, and else fault.NotFound.
func (s *Store) Containing(id cid.Cid, channel string, filter Filter) (Place, error) {
	var refusal error
	for _, id := range []cid.Cid{id, otherVersion(id)} {
		if !id.Defined() {
			continue
		}
		for pair, err := range s.db.Scan(blockUsers(id)) {
			if err != nil {
				return Place{}, err
			}
			r, ok, err := s.rootOfSet(setID(pair.Key), channel)
			if err != nil {
				return Place{}, err
			} else if !ok {
				continue
			}
			place := Place{Root: r.Object, CID: id}
			if refusal = filter.check(place); refusal == nil {
				return place, nil
			}
		}
	}
	return Place{}, cmp.Or(refusal, fault.NotFound.Errorf("block %s is not in the store", id))
}
