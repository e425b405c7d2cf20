package bond

import (
	"testing"
	"time"

	"github.com/surety-store/surety/internal/fault"
)

func TestTokenText(t *testing.T) {
	token := NewToken(Account{1})
	parsed, ok := ParseToken(token.Text())
	equal(t, "parsed", ok && parsed == token, true)
	for _, text := range []string{"", token.Text()[4:], token.Text() + "AAAA", "B" + token.Text()[1:]} {
		_, ok := ParseToken(text)
		equal(t, text, ok, false)
	}
}

func TestReadingTokenEnds(t *testing.T) {
	for name, end := range map[string]func(*world, actor){
		"replaced":  func(w *world, a actor) { w.do(a, SetToken{terms(a.token(2), maxTime)}) },
		"ended":     func(w *world, a actor) { w.do(a, SetToken{}) },
		"recovered": func(w *world, a actor) { w.do(a, Recover{a.on("new").binding(w.id)}) },
		"removed":   func(w *world, a actor) { w.do(w.owner, Remove{Account: a.account}); w.join("ada", RoleMember) },
	} {
		t.Run(name, func(t *testing.T) {
			w := checkedWorld(t, 1)
			ada := w.join("ada", RoleMember)
			w.do(ada, SetToken{terms(ada.token(1), maxTime)})
			equal(t, "grant", must(w.Grant(ada.token(1))), Grant{Expires: maxTime})
			w.wantNoGrant(w.owner.token(1))
			end(w, ada)
			w.wantNoGrant(ada.token(1))
		})
	}
}

func TestRevivalEndsWhatTheOldNodeHad(t *testing.T) {
	w := checkedWorld(t, 1)
	w.do(w.owner, SetToken{terms(w.owner.token(1), maxTime)})
	w.do(w.owner, Announce{URL: "https://old.example.org"})
	must(Revive(w.store, w.block, w.owner.on("new").binding(w.id)))
	w.wantNoGrant(w.owner.token(1))
	equal(t, "URL", w.of(w.owner).URL, "")
}

func TestRenewingAnUploadToken(t *testing.T) {
	w, o := checkedWorld(t, 1), file("data", 100)
	ada, soon := w.join("ada", RoleMember), w.block.Time.add(time.Hour)
	w.do(ada, ada.uploadOf(o, 1, soon))
	w.refuse(ada, ada.uploadOf(file("other", 1), 1, soon), fault.Refused, "in use")
	w.setPrice("disk", 3)
	w.setPrice("upload", 0)
	equal(t, "cost", w.cost(ada, func() { w.do(ada, ada.uploadOf(o, 2, soon)) }), txFee+300-100-200)
	w.wantNoGrant(ada.token(1))
	equal(t, "grant", must(w.Grant(ada.token(2))), Grant{1, soon})
	w.pass(day)
	w.wantNoGrant(ada.token(2))
}
