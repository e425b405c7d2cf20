package driver

import "time"

// Hurry makes an S3 driver wait a millisecond between tries, use the smallest
// parts that S3 takes, and take any upload for abandoned.
func Hurry(d Driver) {
	limits := &d.(*s3).limits
	limits.wait, limits.part, limits.abandoned = time.Millisecond, 5<<20, -time.Hour
}

// SetStall sets how long a new connection of an S3 driver may carry nothing.
func SetStall(d Driver, stall time.Duration) { d.(*s3).limits.stall = stall }
