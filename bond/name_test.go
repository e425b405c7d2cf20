package bond

import (
	"fmt"
	"strings"
	"testing"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

func (w *world) has(bag BagID, o cas.Object) bool {
	_, err := w.Commitment(bag, o.CID)
	return err == nil
}

func TestResolveTakesTheLongestPrefix(t *testing.T) {
	w := checkedWorld(t, 1)
	root, deep := file("root", 1), file("deep", 1)
	w.put(w.owner, w.createBag(w.owner, "docs", ServiceBag, 0), root, deep)
	w.do(w.owner, Publish{Service: "docs", Path: "a/b", CID: deep.CID})
	_, _, err := w.Resolve("docs", []string{"a"})
	wantFault(t, err, fault.NotFound, `nothing at "/a"`)
	w.do(w.owner, Publish{Service: "docs", CID: root.CID})
	w.idle(w.owner, Publish{Service: "docs", CID: root.CID})

	for _, c := range []struct {
		path []string
		name string
		rest int
	}{
		{nil, "docs:/", 0}, {[]string{"a"}, "docs:/", 1}, {[]string{"a", "b"}, "docs:/a/b", 0}, {[]string{"a", "bc"}, "docs:/", 2},
		{[]string{"a/b"}, "docs:/", 1}, {[]string{"", "a", "b"}, "docs:/", 3}, {strings.Split("a/b"+strings.Repeat("/c", 40), "/"), "docs:/a/b", 40},
	} {
		name, rest, err := w.Resolve("docs", c.path)
		wantFault(t, err, fault.None, "")
		equal(t, "name", name.String(), c.name)
		equal(t, "rest", rest, c.path[len(c.path)-c.rest:])
	}
}

func TestOldVersionGoesWithItsLastName(t *testing.T) {
	w := checkedWorld(t, 1)
	bag, own := w.createBag(w.owner, "docs", ServiceBag, 0), w.of(w.owner).Bag
	v, elsewhere := files("version", 3), file("elsewhere", 1)
	w.put(w.owner, bag, v...)
	w.put(w.owner, own, elsewhere, v[0])
	publish := func(path string, o cas.Object, keep bool) { w.do(w.owner, Publish{"docs", path, o.CID, keep}) }

	publish("", v[0], false)
	publish("v0", v[0], false)
	publish("", v[1], false)
	equal(t, "kept under another name", w.has(bag, v[0]), true)
	w.do(w.owner, Unpublish{Service: "docs", Path: "v0"})
	equal(t, "in the service, and in another bag", []bool{w.has(bag, v[0]), w.has(own, v[0])}, []bool{false, true})

	publish("", elsewhere, true)
	publish("", v[2], false)
	equal(t, "kept as asked, and in another bag", []bool{w.has(bag, v[1]), w.has(own, elsewhere)}, []bool{true, true})

	w.do(w.owner, Delete{bag, SelectAll()})
	w.do(w.owner, commit(bag, v[2]))
	w.do(w.owner, Unpublish{Service: "docs"})
	equal(t, "an upload under way is kept", w.has(bag, v[2]), true)
}

func TestNamesMindChores(t *testing.T) {
	w := checkedWorld(t, 1)
	bag, own, many := w.createBag(w.owner, "docs", ServiceBag, 0), w.of(w.owner).Bag, files("many", stepsPerBlock+2)
	last := many[len(many)-1]
	w.put(w.owner, bag, many...)
	w.do(w.owner, Move{bag, own, SelectAll()})
	w.do(w.owner, Publish{Service: "docs", CID: last.CID})
	w.do(w.owner, Unpublish{Service: "docs"})
	w.finish()
	equal(t, "what was moved out before has arrived", w.has(own, last), true)

	w.do(w.owner, Delete{own, SelectAll()})
	equal(t, "not yet deleted", w.has(own, last), true)
	w.refuse(w.owner, Publish{Service: "docs", CID: last.CID}, fault.NotFound, "in no bag")
}

func TestServiceFollowsItsBag(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, page := w.join("ada", RoleMember), file("page", 1)
	w.put(w.owner, w.of(w.owner).Bag, page)
	bag := w.createBag(w.owner, "docs", ServiceBag, 0)
	w.do(w.owner, UpdateBag{Bag: bag, Allow: []Account{ada.account}, Heir: ada.account})
	for i := range maxNames {
		l := open(w.store, w.block)
		put(l, keyNames.bag(bag).text(fmt.Sprint(i)), Name{Service: "docs", Path: fmt.Sprint(i), CID: testCID("gone")})
		must(l.commit(w.store))
	}
	w.refuse(ada, Publish{Service: "docs", CID: page.CID}, fault.Refused, "limit")
	w.do(ada, Publish{Service: "docs", Path: "7", CID: page.CID})
	w.do(ada, TakeBag{bag})
	w.refuse(w.owner, Publish{Service: "docs", Path: "8", CID: page.CID}, fault.Refused, "belongs to")

	w.do(ada, DeleteBag{Bag: bag})
	w.createBag(w.owner, "docs", ServiceBag, 0)
	equal(t, "names of the new service", must(w.Names("docs")), nil)
	w.finish()
	equal(t, "names on record", w.store.keys(keyNames), nil)
}

func TestOwnerTakesDownANameAndDeletesNothing(t *testing.T) {
	w := checkedWorld(t, 1)
	ada, bob, page := w.join("ada", RoleMember), w.join("bob", RoleMember), file("page", 1)
	bag := w.createBag(ada, "docs", ServiceBag, 0)
	w.put(ada, bag, page)
	w.do(ada, Publish{Service: "docs", CID: page.CID})
	w.refuse(bob, Unpublish{Service: "docs"}, fault.Refused, "belongs to")
	w.do(w.owner, Unpublish{Service: "docs"})
	equal(t, "names", must(w.Names("docs")), nil)
	equal(t, "its object stays", w.has(bag, page), true)
}

func TestServiceNamesAndPaths(t *testing.T) {
	for _, name := range []string{"a", "my-site-2", "3d", strings.Repeat("a", 63)} {
		wantFault(t, CheckService(name), fault.None, "")
	}
	for _, name := range []string{"", "Docs", "-a", "a-", "a.b", "a_b", "aéa", "42", "storage", strings.Repeat("a", 64)} {
		wantFault(t, CheckService(name), fault.Invalid, "")
	}
	for _, path := range []string{"", "a b/été/100%", "..a", strings.Repeat("a/", maxDepth-1) + "a"} {
		wantFault(t, CheckPath(path), fault.None, "")
	}
	for _, path := range []string{"/", "/a", "a/", "a//b", "a/./b", "..", "a\n", "\xff", strings.Repeat("a/", maxDepth) + "a", strings.Repeat("a", maxPath+1)} {
		wantFault(t, CheckPath(path), fault.Invalid, "")
	}
}
