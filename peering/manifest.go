package peering

import (
	"bytes"
	"context"
	"crypto/sha1"

	"github.com/surety-store/surety/cas"
)

// maxManifest is that of a file of 3 TB.
const maxManifest = 16 << 20

// manifestOf returns a way to the manifest that a lead's accepted commitment names, or nil.
func (s *Service) manifestOf(l lead) func(context.Context) []byte {
	root := l.place.Root
	if len(l.holders) == 0 || l.place.CID != root.CID || root.Manifest.IsZero() {
		return nil
	}
	return func(ctx context.Context) []byte {
		for _, p := range s.ranked(without(l.holders, s.self), root.CID) {
			if found, err := s.locate(ctx, p, cas.Name{SHA1: root.Manifest}); err == nil && found.place.Length <= maxManifest {
				return s.readManifest(ctx, found, root.Manifest)
			}
		}
		return nil
	}
}

// readManifest has a session of its own, so that a false place fails nothing else.
func (s *Service) readManifest(ctx context.Context, from claim, want cas.SHA1) []byte {
	n := s.newSession(ctx, "a manifest", func(_ context.Context, add func(source)) { add(from.source(0)) }, nil)
	defer n.close()
	var text bytes.Buffer
	if cas.Read(ctx, n, from.place.CID, 0, from.place.Length, &text) != nil || sha1.Sum(text.Bytes()) != want {
		return nil
	}
	return text.Bytes()
}
