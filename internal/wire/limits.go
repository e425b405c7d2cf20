package wire

import (
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

const (
	// MaxURIs is the most URIs that one request lists.
	MaxURIs = 250_000
	// MaxList is the size of the largest list of URIs, in bytes.
	MaxList = 64 << 20
	// MaxPassLife is the longest that a link or a token for reading is made for.
	MaxPassLife = 3650 * 24 * time.Hour
)

// CheckPaths refuses a number of paths that one put cannot take.
func CheckPaths(n int) error {
	switch {
	case n == 0:
		return fault.Invalid.Errorf("there is nothing to put")
	case n > bond.MaxBatch:
		return fault.Invalid.Errorf("%d paths are over the limit of %d for one put\nput their folder instead, or take them in several steps", n, bond.MaxBatch)
	}
	return nil
}

// CheckURIs refuses a number of URIs that one request cannot take.
func CheckURIs(n int) error {
	if n > MaxURIs {
		return fault.Invalid.Errorf("%d URIs are over the limit of %d\ntake them in several steps, or a whole bag at once", n, MaxURIs)
	}
	return nil
}
