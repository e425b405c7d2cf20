package cas

import "github.com/ipfs/go-cid"

// Abandon drops what has arrived of an object on a channel, unless it is being fetched.
func (s *Store) Abandon(id cid.Cid, channel string) error {
	name := fetchName(id, channel)
	unlock, _ := s.busy.try(fetchLock(name))
	if unlock == nil {
		return nil
	}
	defer unlock()
	_, err := s.dropPartial(name)
	if err == nil {
		_, err = s.dropPartial(name + graphSuffix)
	}
	return err
}
