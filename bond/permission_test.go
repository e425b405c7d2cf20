package bond

import (
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestPermissions(t *testing.T) {
	w := newWorld(t, 1)
	a := w.bonded("ada", 1e9)
	wantFault(t, w.Permits(a.node, AllPermissions), fault.None, "")
	w.refuse(a, Permit{a.account, 0, RequestFiles}, fault.Refused, "only the owner")
	w.refuse(w.owner, Permit{w.owner.account, 0, RequestFeeds}, fault.Refused, "a provider needs request-feeds")
	w.refuse(w.owner, Permit{a.account, 0, 1 << 6}, fault.Invalid, "unknown")

	w.do(w.owner, Permit{a.account, 0, ProvideFiles | ProvideFeeds})
	wantFault(t, w.Permits(a.node, RequestFiles), fault.None, "")
	wantFault(t, w.MaySource(a.node, 1), fault.Refused, "provide-files")
	w.refuse(a, commit(0, file("data", 1)), fault.Refused, "provide-files")
	w.refuse(a, NewRegisterFeed(w.id, a.account, testKey("feed")), fault.Refused, "provide-feeds")
	w.do(w.owner, Permit{a.account, ProvideFiles, 0})
	wantFault(t, w.MaySource(a.node, 1), fault.None, "")

	key, b, soon := testKey("narrow"), newActor("bo"), w.block.Time.add(time.Hour)
	w.refuse(w.owner, Invite{publicKey(key), RoleProvider, 1e14, soon, RequestFiles}, fault.Refused, "a provider needs")
	w.do(w.owner, Invite{publicKey(key), RoleMember, 1, soon, RequestTasks})
	w.do(b, w.joinWith(key, b))
	wantFault(t, w.Permits(b.node, RequestTasks), fault.Refused, "request-tasks")
	wantFault(t, w.Permits(newActor("stranger").node, 0), fault.Refused, "no member")
}

func TestPermissionsAsTyped(t *testing.T) {
	equal(t, "set", must(ParsePermissions([]string{"requestFiles", " PROVIDE_TASKS, request-feeds"})), RequestFiles|ProvideTasks|RequestFeeds)
	equal(t, "all", must(ParsePermissions([]string{"all"})), AllPermissions)
	_, err := ParsePermissions([]string{"fly"})
	wantFault(t, err, fault.Invalid, "request-files, provide-files")
}

func TestFeedStaysInTheBagThatRegisteredIt(t *testing.T) {
	w := newWorld(t, 1)
	a, key := w.join("ada", RoleMember), testKey("feed")
	w.refuse(w.owner, NewRegisterFeed(w.id, a.account, key), fault.Invalid, "did not sign")
	w.do(a, NewRegisterFeed(w.id, a.account, key))
	w.do(w.owner, NewRegisterFeed(w.id, w.owner.account, key))
	want := Feed{publicKey(key), w.of(a).Bag}
	equal(t, "feed", must(w.Feed(want.Key)), want)
	equal(t, "feeds", must(w.Feeds(want.Bag)), []Feed{want})
	equal(t, "the owner's", len(must(w.Feeds(4))), 0)
}
