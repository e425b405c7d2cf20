// Package bond holds the rules of a channel's ledger: members, credit, bonds,
// the active providers, bags, buckets, commitments, reports and sanctions.
//
// The rules are a pure state machine over an ordered key-value [Store]. Call
// [Init] once, then for each block [Begin], and [Apply] for each transaction.
// The same blocks give the same writes in the same order on every machine:
// nothing here but [Sign] uses a clock, randomness, floats or map order.
// A [View] reads the state. docs/ledger.md specifies rules and formats.
package bond

// Version is the version of the rules, and of the genesis, transaction and
// state formats.
const Version = 1
