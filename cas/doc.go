// Package cas names content and keeps it on this machine's disk or in a bucket.
//
// A file or tree is identified by its UnixFS CID. A file also has a SHA-1,
// and a large one has pages and a manifest with SHA-1s of their own; these
// are aliases and never evidence. The Store puts, fetches, serves and exports
// whole objects. Resolve, Inspect, Entries and Read work on any Source of
// blocks, local or remote. The manual's page docs/store.md gives the formats.
package cas
