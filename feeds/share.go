package feeds

import "github.com/surety-store/surety/bond"

// Share records the user's word that all of a feed may be shown on a channel,
// wherever else it is.
func (s *Store) Share(id ID, on bond.ChannelID) error {
	return save(s.db, tableShared.key(id[:], on[:]), true)
}

// Shared reports whether Share was called.
func (s *Store) Shared(id ID, on bond.ChannelID) (bool, error) {
	return load[bool](s.db, tableShared.key(id[:], on[:]))
}
