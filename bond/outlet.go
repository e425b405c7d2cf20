package bond

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/fault"
)

// Outlet is a distributor's gateway that readers can be sent to.
type Outlet struct {
	Account Account
	Node    peer.ID
	URL     string         // http or https, with no slash at its end
	Bucket  FamilyBucketID // the first through which it serves the bag
}

// Outlets returns the live, bonded and unsuspended distributors that serve a
// distributing bucket of a bag, each once, in the order of the buckets.
func (v View) Outlets(bag BagID) ([]Outlet, error) {
	return find(v, func(s *state) (outlets []Outlet, _ error) {
		buckets, err := s.distributing(bag)
		bond := s.channel().Settings.DistributorBond
		for _, b := range buckets {
			for _, a := range b.Operators {
				if !need[Operator](s, operatorKey(a, b.ID)).Serving || slices.ContainsFunc(outlets, func(o Outlet) bool { return o.Account == a }) {
					continue
				}
				if m := s.member(a); m.Live && m.Bond >= bond && m.Suspension.Cause == "" {
					outlets = append(outlets, Outlet{a, m.Node, m.URL, b.ID})
				}
			}
		}
		return outlets, err
	})
}

// Distributes reports whether an account has picked a distributing bucket of a
// bag, live or not, and whether it operates any bucket at all. No one serves a
// bag that does not exist.
func (v View) Distributes(a Account, bag BagID) (serves, operator bool, err error) {
	serves, err = read(v, func(s *state) bool {
		for o := range each[Operator](s, keyOperators.id(a)) {
			if operator = !o.Invited; operator {
				break
			}
		}
		if !operator {
			return false
		}
		buckets, _ := s.distributing(bag)
		return slices.ContainsFunc(buckets, func(b FamilyBucket) bool {
			o, _ := get[Operator](s, operatorKey(a, b.ID))
			return o.Serving
		})
	})
	return serves, operator, err
}

func (s *state) distributing(bag BagID) (buckets []FamilyBucket, _ error) {
	b, err := s.bagRecord(bag)
	for _, id := range b.Distribution {
		if bucket := s.familyBucket(id); !bucket.Paused {
			buckets = append(buckets, bucket)
		}
	}
	return buckets, err
}

// publicURL stands in for a URL parser, as what those accept changes with their version.
var publicURL = regexp.MustCompile(`^https?://([a-z0-9.-]+|\[[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*\])(?::([1-9][0-9]*))?((?:/[A-Za-z0-9._~-]+)*)$`)

// CheckURL returns fault.Invalid unless the ledger takes url as that of a gateway.
func CheckURL(url string) error {
	if parts := publicURL.FindStringSubmatch(url); parts != nil && len(url) <= maxURL {
		host, port, path := parts[1], parts[2], parts[3]
		_, err := strconv.ParseUint("0"+port, 10, 16)
		named := host[0] == '[' || !slices.ContainsFunc(strings.Split(host, "."), func(label string) bool { return !isDNSLabel(label) })
		if err == nil && named && CheckPath(strings.TrimPrefix(path, "/")) == nil {
			return nil
		}
	}
	return fault.Invalid.Errorf("%.80q is no URL for a gateway: use http(s)://HOST[:PORT][/PATH], in at most %d plain ASCII characters, with no user, query or fragment", url, maxURL)
}

// SetOutlet changes what it names of its signer, a distributor: the public URL
// of its gateway, and whether readers are to be sent there.
type SetOutlet struct {
	URL  *string `cbor:"1,keyasint,omitempty"`
	Live *bool   `cbor:"2,keyasint,omitempty"`
}

func (a SetOutlet) check() error {
	if a.URL == nil {
		return nil
	}
	return CheckURL(*a.URL)
}

func (a SetOutlet) apply(l *ledger, m Member) error {
	if err := distributorOnly(m); err != nil {
		return err
	}
	assign(&m.URL, a.URL)
	assign(&m.Live, a.Live)
	if m.Live && m.URL == "" {
		return fault.Refused.Errorf("a distributor cannot be live without its gateway's public URL: give one with --url")
	}
	l.save(m)
	return nil
}
