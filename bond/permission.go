package bond

import (
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// Permission is a set of the things that a member may do. A member has all of
// them unless some are denied.
type Permission uint8

// The permissions. To provide a file or a feed is also to put it on the channel.
const (
	RequestFiles Permission = 1 << iota
	ProvideFiles
	RequestFeeds
	ProvideFeeds
	RequestTasks
	ProvideTasks

	// AllPermissions is all six.
	AllPermissions Permission = 1<<iota - 1
	// holding is what a provider needs for its duties, and so cannot be denied.
	holding = RequestFiles | ProvideFiles | RequestFeeds | ProvideFeeds
)

var permissionNames = [...]string{"request-files", "provide-files", "request-feeds", "provide-feeds", "request-tasks", "provide-tasks"}

// Names returns the name of each permission in the set.
func (p Permission) Names() []string {
	names := []string{}
	for i, name := range permissionNames {
		if p&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

func (p Permission) String() string { return strings.Join(p.Names(), ", ") }

// ParsePermissions reads names such as request-files or kachery's requestFiles,
// alone or with commas between them. "all" is all six.
func ParsePermissions(typed []string) (set Permission, _ error) {
	bare := strings.NewReplacer("-", "", "_", "", " ", "")
	for word := range strings.FieldsFuncSeq(strings.Join(typed, ","), func(r rune) bool { return r == ',' }) {
		var found Permission
		for i, name := range permissionNames {
			if key := bare.Replace(strings.TrimSpace(word)); strings.EqualFold(key, bare.Replace(name)) || strings.EqualFold(key, "all") {
				found |= 1 << i
			}
		}
		if found == 0 {
			return 0, fault.Invalid.Errorf("%.80q is no permission: use %s or all", word, AllPermissions)
		}
		set |= found
	}
	return set, nil
}

func (p Permission) check() error {
	if p > AllPermissions {
		return fault.Invalid.Errorf("permission bits %#x are unknown to this program", uint8(p))
	}
	return nil
}

func (p Permission) deniable(role Role) error {
	if role == RoleProvider && p&holding != 0 {
		return fault.Refused.Errorf("a provider needs %s to hold the channel's data: only a plain member can be denied that", p&holding)
	}
	return nil
}

func (m Member) permits(p Permission) error {
	if lacking := m.Denied & p; lacking != 0 {
		return fault.Refused.Errorf("node %s lacks the permission %s, which the channel's owner can grant", m.Node, lacking)
	}
	return nil
}

// Permits returns fault.Refused unless node is a member's, and that member has all of p.
func (v View) Permits(node peer.ID, p Permission) error {
	_, err := find(v, func(s *state) (Member, error) {
		m, ok := s.byNode(node)
		if !ok {
			return m, fault.Refused.Errorf("node %s is no member of this channel", node)
		}
		return m, m.permits(p)
	})
	return err
}

// Permit grants and revokes a member's permissions. Only the owner signs it.
type Permit struct {
	Account Account    `cbor:"1,keyasint"`
	Grant   Permission `cbor:"2,keyasint"`
	Revoke  Permission `cbor:"3,keyasint"`
}

func (a Permit) check() error { return (a.Grant | a.Revoke).check() }

func (a Permit) apply(l *ledger, signer Member) error {
	if err := l.ownerOnly(signer, "grant and revoke permissions"); err != nil {
		return err
	}
	m, err := l.findMember(a.Account)
	if err != nil {
		return err
	}
	denied := m.Denied&^a.Grant | a.Revoke
	if err := denied.deniable(m.Role); err != nil || denied == m.Denied {
		return err
	}
	m.Denied = denied
	l.save(m)
	return nil
}
