package bond

import (
	"strings"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/surety-store/surety/internal/fault"
)

const (
	// MaxTxSize is the size of the largest transaction, in bytes. It holds a
	// full Commit whose labels average 100 bytes.
	MaxTxSize = 240 << 10
	// MaxBatch is the most objects that a transaction lists one by one.
	MaxBatch = 1000
	// MaxAddrs is the most addresses that one node announces.
	MaxAddrs = 64
	// MaxBags is the most bags whose distribution one transaction changes.
	MaxBags = 64

	maxAddr       = 384     // bytes; a relayed address on a long host name is under 300
	maxName       = 64      // characters of a channel's or a bag's name
	maxLabel      = 1024    // bytes; file systems allow 255 characters of up to 4
	maxCID        = 128     // bytes; 36 with SHA-256, 68 with SHA-512
	maxSetting    = 64      // bytes of a setting's key, and of its value
	maxObjectSize = 1 << 50 // 1 PiB
	maxReason     = 1024    // bytes
	maxMetadata   = 4096    // bytes
	maxWriters    = 256     // of one bag
	maxPeers      = 16      // IPFS peers of one account

	maxDNSLabel = 63   // bytes of a service's name
	maxNames    = 1000 // of one service
	maxPath     = 1024 // bytes of a name's path
	maxDepth    = 16   // its segments

	maxFamilies      = 64
	maxFamilyBuckets = 32  // of one family
	maxOperators     = 32  // of one such bucket, with the invited
	maxDistribution  = 32  // such buckets of one bag
	maxShared        = 16  // those that a policy gives it
	maxURL           = 256 // bytes

	// These keep the sum of all loads within 63 bits.
	maxBuckets       = 1024
	maxBucketBytes   = 1 << 52
	maxBucketObjects = 1 << 32

	// maxActive bounds the validators, whose votes grow with the square of their number.
	maxActive = 150

	// maxCredit bounds a setting or one issue, so that a slip of the owner's
	// cannot use up the 64 bits of the total and so block every later join.
	maxCredit Credit = 1e18

	// Times and heights in transactions stay far enough below 2^63 that adding
	// any period to them is safe.
	maxTime   Time   = 1 << 47 // the year 6429
	maxHeight Height = 1 << 62

	minPeriod = time.Second
	maxPeriod = 3650 * day
	day       = 24 * time.Hour
)

func checkAddrs(addrs []string) error {
	if len(addrs) > MaxAddrs {
		return fault.Invalid.Errorf("%d addresses are over the limit of %d", len(addrs), MaxAddrs)
	}
	for _, a := range addrs {
		// Only the outline is checked: what a multiaddr parser accepts changes
		// with its version, and validators must agree.
		blank := strings.ContainsFunc(a, func(r rune) bool { return r <= ' ' || r == 0x7f })
		if len(a) > maxAddr || blank || !strings.HasPrefix(a, "/") {
			return fault.Invalid.Errorf("%.80q is no multiaddr of at most %d bytes", a, maxAddr)
		}
	}
	return nil
}

func checkBatch(n int) error {
	if n == 0 || n > MaxBatch {
		return fault.Invalid.Errorf("one step takes 1 to %d objects, not %d", MaxBatch, n)
	}
	return nil
}

func checkCID(c cid.Cid) error {
	if !c.Defined() {
		return fault.Invalid.Errorf("the CID is missing")
	}
	if c.ByteLen() > maxCID {
		return fault.Invalid.Errorf("a CID of %d bytes is over the limit of %d", c.ByteLen(), maxCID)
	}
	return nil
}

func checkMetadata(metadata string) error {
	if len(metadata) > maxMetadata {
		return fault.Invalid.Errorf("metadata of %d bytes is over the limit of %d", len(metadata), maxMetadata)
	}
	return nil
}

func checkAmount(c Credit) error {
	if c == 0 || c > maxCredit {
		return fault.Invalid.Errorf("the amount must be from 1 to %d, not %d", maxCredit, c)
	}
	return nil
}
