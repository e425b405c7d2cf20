package feeds

import (
	"errors"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestRelayedReadGivesOnlyWhatTheChannelHas(t *testing.T) {
	world := newWorld(t, 1)
	holder, relay, w := world.providers[0], world.addMember(), Writer{Key: keyOf(1)}
	open, private := Ref{IDOf(w.Key), Subfeed{1}}, Ref{IDOf(w.Key), Subfeed{2}}
	holder.mustAdd(w, open.Subfeed, "1", "2")
	relayed := func(n *testNode, ref Ref, want string) {
		t.Helper()
		if got, err := n.read(ref, Reading{Relayed: true}); got != want || err != nil {
			t.Errorf("read %q, want %q: %v", got, want, err)
		}
	}
	for _, n := range []*testNode{relay, holder} {
		_, err := n.store.Append(w.Key, private.Subfeed, [][]byte{[]byte(`"secret"`)})
		ok(t, err)
		relayed(n, open, "1 2")
		relayed(n, private, "")
		n.reads(private, 0, `"secret"`)
	}
	if kept, err := relay.store.Length(open); kept != 0 || err != nil {
		t.Errorf("a relay has kept %d entries: %v", kept, err)
	}

	relay.reads(open, 0, "1 2")
	holder.stop()
	if _, err := relay.read(open, Reading{Relayed: true}); !errors.Is(err, fault.Unavailable) {
		t.Errorf("with no holder to tell the end: %v", err)
	}
}
