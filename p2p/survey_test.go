package p2p

import "testing"

func TestOnlyHubIsDialledBackByAMember(t *testing.T) {
	t.Parallel()
	r := newRoster()
	hub := newHub(t, r, "hub")
	if s := hub.Survey(t.Context()); len(s.Inbound) > 0 {
		t.Fatalf("with no one to ask: %+v", s)
	}
	check(t, newMember(t, r, "member").call(hub.Self()))
	eventually(t, "the member dials the hub back", func() bool {
		s := hub.Survey(t.Context())
		return len(s.Inbound) == 1 && s.Inbound[0].Reached
	})
}
