package bond

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
)

var update = flag.Bool("update", false, "rewrite testdata/vectors.txt")

// samples returns a transaction of each kind.
func samples() (txs []Tx) {
	g, a := testGenesis(), newActor("ada")
	id, invite, object, token := g.ID(), testKey("invite"), file("data", 1000), a.token(1)
	for i, action := range []Action{
		Invite{publicKey(invite), RoleProvider, 1e14, g.Time.add(day), 0},
		NewJoin(id, invite, a.account, a.binding(id)),
		Recover{a.binding(id)},
		Set{"replicas", "2"},
		Issue{a.account, 500},
		PostBond{1e6},
		WithdrawBond{},
		Announce{[]string{"/ip4/127.0.0.1/tcp/4001"}, "https://labs.example.org"},
		Ready{},
		Approve{a.account},
		Remove{Account: a.account},
		Commit{Bag: 5, Items: []Item{{object, "données\xff.bin"}}, Source: kubo("ada"), Cap: 5000},
		settlement(a, 7, object, 1000),
		Delete{5, Select(7, 8, 9, 300)},
		Release{[]uint64{1, 2}},
		reportOn(a),
		Permit{a.account, RequestFiles, ProvideTasks},
		NewRegisterFeed(id, a.account, testKey("feed")),
		ResetUpload{[]Serial{7}, a.node},
		Disclaim{a.node, []Serial{7}},
		Shed{[]Serial{7}, true},
		Move{5, 6, SelectAll()},
		CreateBag{"survey", GroupBag, AllReplicas},
		UpdateBag{6, new(DefaultReplicas), []Account{a.account}, []Account{g.Owner}, a.account},
		TakeBag{6},
		DeleteBag{6, true},
		SetPolicy{ProjectBag, 2},
		Assign{6, []BucketID{1, 3}},
		Rebalance{},
		CreateBucket{a.account, true, Usage{1 << 40, 1000}},
		InviteOperator{2, a.account},
		AcceptBucket{2},
		VacateBucket{2},
		UpdateBucket{2, new(false), new("rack 4"), new(int64(0)), new(int64(500))},
		DeleteBucket{2},
		SetFull{true, []BagID{6}},
		Drain{LeavingWhole},
		Leave{},
		Retract{a.account, Unreachable},
		Appoint{StorageLead, a.account},
		BlockUploads{"moving house"},
		Suspend{a.account, "slow"},
		Reinstate{a.account, "mended"},
		Slash{a.account, 500, "slow"},
		RegisterPeer{kubo("ada"), []string{"/ip4/127.0.0.1/tcp/4002"}, true},
		UnregisterPeer{kubo("ada")},
		Publish{"docs", "v2/été", object.CID, true},
		Unpublish{"docs", "v2/été", true},
		CreateFamily{"europe", "near Paris"},
		UpdateFamily{1, new("eu"), new("")},
		DeleteFamily{1},
		CreateFamilyBucket{1, true, true},
		UpdateFamilyBucket{2, new(false), new(true)},
		DeleteFamilyBucket{2},
		InviteDistributor{2, a.account},
		AcceptFamilyBucket{2},
		RemoveOperator{2, a.account, true},
		DescribeOperator{2, a.account, "10 Gbit/s"},
		Serve{[]FamilyBucketID{2, 3}},
		SetOutlet{new("https://cdn.example.org"), new(true)},
		SetShares{ServiceBag, []Share{{1, 2}, {3, 1}}},
		FollowShares{[]BagID{5, 6}},
		Distribute{2, []BagID{5, 6}, true},
		Vote{"disk", 2},
		SetUploadRate{new(Credit(0))},
		Reject{7, &token},
		SetToken{terms(token, g.Time.add(day))},
		Bill{[]Reading{{a.account, DayOf(g.Time), 3000, 1000}}},
		SetCap{5000},
		Blacklist{true, []Content{{object.CID, object.SHA1}}, []Content{{SHA1: object.SHA1}}, "court order"},
		Decline{[]Serial{7}, true},
	} {
		txs = append(txs, signWithNonce(id, a.key, action, g.Time, 5, [16]byte{byte(i)}))
	}
	return txs
}

// A difference here is a change of format, and takes a new Version.
func TestVectors(t *testing.T) {
	g, store := testGenesis(), newMemory()
	wantFault(t, Init(store, g), fault.None, "")
	got := fmt.Sprintf("genesis %s %x\n", g.ID(), codec.Encode(g))
	for _, k := range store.keys("") {
		got += fmt.Sprintf("state %x %x\n", k, store.data[k])
	}
	for i, tx := range samples() {
		got += fmt.Sprintf("%T %s %x\n", tx.Action(), tx.ID(), tx.Bytes())
		equal(t, "kind", tx.action.kind(), actionKind(i+1))
		equal(t, "parsed", must(ParseTx(g.ID(), tx.Bytes())), tx)
	}
	token := newActor("ada").token(1)
	got += fmt.Sprintf("token %s %x\n", token.Text(), token.Hash())
	equal(t, "samples", len(samples()), len(decoders))
	if *update {
		wantFault(t, os.WriteFile("testdata/vectors.txt", []byte(got), 0o600), fault.None, "")
	}
	equal(t, "vectors", got, string(must(os.ReadFile("testdata/vectors.txt"))))
}

func TestNodeIDIsLibp2ps(t *testing.T) {
	a := newActor("ada")
	equal(t, "ID", a.binding(ChannelID{}).Node, must(peer.IDFromPrivateKey(must(crypto.UnmarshalEd25519PrivateKey(a.nodeKey)))))
}

func TestSignDrawsANewNonce(t *testing.T) {
	w := newWorld(t, 1)
	for range 2 {
		tx := Sign(w.id, w.owner.key, PostBond{1}, w.block.Time, w.block.Height)
		equal(t, "signer", tx.Signer(), w.owner.account)
		must(w.apply(tx))
	}
	equal(t, "bond", w.of(w.owner).Bond, 1e12+2)
}

// seal signs any bytes as the body of a transaction.
func seal(channel ChannelID, a actor, body []byte) []byte {
	signed := append([]byte{Version}, body...)
	return slices.Concat(signed, txPurpose.Sign(a.key, channel[:], signed))
}

func TestParseTxRefuses(t *testing.T) {
	id, a := testGenesis().ID(), newActor("ada")
	body := func(kind actionKind, action string) []byte {
		return codec.Encode(txBody{Signer: a.account, Kind: kind, Action: must(hex.DecodeString(action))})
	}
	goodBody := body(PostBond{}.kind(), "a10105")
	good := seal(id, a, goodBody)
	equal(t, "action", must(ParseTx(id, good)).Action(), Action(PostBond{5}))

	for _, c := range []struct {
		name string
		raw  []byte
		text string
	}{
		{"empty", nil, "too few"},
		{"too large", make([]byte, MaxTxSize+1), "over the limit"},
		{"later version", append([]byte{2}, good[1:]...), "version 2"},
		{"other channel", seal(ChannelID{1}, a, goodBody), "signature"},
		{"other signer", seal(id, newActor("bob"), goodBody), "signature"},
		{"trailing byte", seal(id, a, append(slices.Clone(goodBody), 0)), "malformed"},
		{"long map header", seal(id, a, append([]byte{0xb8, 6}, goodBody[1:]...)), "not canonical"},
		{"long integer", seal(id, a, body(PostBond{}.kind(), "a1011805")), "not canonical"},
		{"unknown field", seal(id, a, body(PostBond{}.kind(), "a201050200")), "not canonical"},
		{"missing field", seal(id, a, body(PostBond{}.kind(), "a0")), "not canonical"},
		{"repeated field", seal(id, a, body(PostBond{}.kind(), "a201050105")), "malformed"},
		{"short account", seal(id, a, body(Approve{}.kind(), "a1014101")), "not canonical"},
		{"empty list", seal(id, a, body(Announce{}.kind(), "a10180")), "not canonical"},
		{"null", seal(id, a, body(Ready{}.kind(), "f6")), "not canonical"},
		{"unknown action", seal(id, a, body(99, "a0")), "action 99"},
		{"field out of range", seal(id, a, body(PostBond{}.kind(), "a10100")), "amount"},
		{"negative time", Sign(id, a.key, Ready{}, -1, 0).Bytes(), "out of range"},
		{"huge height", Sign(id, a.key, Ready{}, 0, maxHeight+1).Bytes(), "out of range"},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := ParseTx(id, c.raw)
			wantFault(t, err, fault.Invalid, c.text)
		})
	}
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1
		_, err := ParseTx(id, flipped)
		wantFault(t, err, fault.Invalid, "")
	}
}

func TestZeroKeyIsNoAccount(t *testing.T) {
	tx := Tx{action: Blacklist{Remove: []Content{{CID: testCID("banned")}}}}
	wantFault(t, tx.check(), fault.Invalid, "zero key")
}

func TestLargestTxFits(t *testing.T) {
	w := newWorld(t, 1)
	addrs := slices.Repeat([]string{"/" + strings.Repeat("a", maxAddr-1)}, MaxAddrs)
	w.do(w.owner, Announce{Addrs: addrs})
	equal(t, "addresses", w.of(w.owner).Addrs, addrs)
}

func TestApplyRefusesAForeignTx(t *testing.T) {
	w := newWorld(t, 1)
	for _, tx := range []Tx{{}, Sign(ChannelID{1}, w.owner.key, PostBond{1}, w.block.Time, 1)} {
		_, err := w.apply(tx)
		wantFault(t, err, fault.Invalid, "not for channel")
	}
}

func TestTxLife(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		name   string
		age    time.Duration
		blocks Height
		want   fault.Kind
	}{
		{"after a halt of a year", 365 * day, 50, fault.None},
		{"after many quick blocks", 10 * time.Minute, 1e6, fault.None},
		{"past both", 10*time.Minute + ms, 51, fault.Refused},
		{"as far ahead as may be", -time.Hour, -1000, fault.None},
		{"ahead in time", -time.Hour - ms, 0, fault.Unavailable},
		{"ahead in blocks", 0, -1001, fault.Unavailable},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t, 1)
			w.block.Height = 2e6
			_, err := w.apply(Sign(w.id, w.owner.key, PostBond{1}, w.block.Time.add(-c.age), w.block.Height-c.blocks))
			wantFault(t, err, c.want, "")
			equal(t, "expired", errors.Is(err, ErrExpired), c.want == fault.Refused)
		})
	}
}

func TestReplayIsRefusedForGood(t *testing.T) {
	for _, step := range []time.Duration{time.Second, time.Minute, day} {
		for _, ahead := range []Height{0, txAheadBlocks} {
			w := newWorld(t, 1)
			stamp := w.block.Time.add(time.Duration(ahead) * time.Second)
			tx := Sign(w.id, w.owner.key, PostBond{1}, stamp, w.block.Height+ahead)
			must(w.apply(tx))
			for must(w.Applied(tx.ID())) {
				equal(t, "replayed", errors.Is(Check(w.store, w.block, tx), ErrReplayed), true)
				w.advance(step)
			}
			equal(t, "expired", errors.Is(Check(w.store, w.block, tx), ErrExpired), true)
			equal(t, "kept for a second life", w.block.Time > stamp.add(20*time.Minute) && w.block.Height > 101+ahead, true)
			equal(t, "queue", w.store.keys(keySeenQueue), nil)
		}
	}
}

func TestRefusalKeepsTheNonceUnused(t *testing.T) {
	w := newWorld(t, 1)
	tx := w.sign(w.owner, PostBond{1e14})
	_, err := w.apply(tx)
	wantFault(t, err, fault.Refused, "credit")
	equal(t, "applied", must(w.Applied(tx.ID())), false)
	w.do(w.owner, Issue{w.owner.account, 1e12})
	must(w.apply(tx))
	w.wantFunds(w.owner, 0, 1e14+1e12, 0)
}

func TestPruningIsSpreadOverBlocks(t *testing.T) {
	w := newWorld(t, 1)
	l := open(w.store, w.block)
	for i := range maxPrunes + 5 {
		wantFault(t, l.admit(Tx{id: TxID{byte(i), byte(i >> 8)}, body: txBody{Time: w.block.Time}}), fault.None, "")
	}
	must(l.commit(w.store))
	w.block.Height += 1000
	for _, left := range []int{5, 0} {
		w.advance(day)
		equal(t, "IDs left", len(w.store.keys(keySeen)), left)
	}
}

// FuzzParseTx tries each input as a whole transaction, and also signs it as an
// action, since no mutation would get past the signature.
func FuzzParseTx(f *testing.F) {
	for _, tx := range samples() {
		f.Add(uint8(0), tx.Bytes())
		f.Add(uint8(tx.body.Kind), tx.body.Action)
	}
	w := newWorld(f, 3)
	upload := w.owner.uploadOf(file("data", 1000), 1, w.block.Time.add(time.Hour))
	w.do(w.owner, upload)
	w.do(w.owner, Blacklist{Add: []Content{{CID: testCID("banned")}}})
	for _, a := range []Action{
		upload, settlement(w.owner, 1, upload.Items[0].Object, 5000), Reject{1, new(w.owner.token(1))}, Decline{Serials: []Serial{1}},
		Bill{[]Reading{{w.owner.account, DayOf(w.block.Time), 2e11, 1e11}}},
	} {
		f.Add(uint8(a.kind()), codec.Encode(a))
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		body := txBody{Signer: w.owner.account, Time: w.block.Time, Kind: actionKind(kind), Action: data}
		for _, raw := range [][]byte{data, seal(w.id, w.owner, codec.Encode(body))} {
			tx, err := ParseTx(w.id, raw)
			if err != nil {
				wantFault(t, err, fault.Invalid, "")
				continue
			}
			if !bytes.Equal(tx.Bytes(), raw) || !bytes.Equal(codec.Encode(tx.Action()), tx.body.Action) {
				t.Fatalf("%x has a second encoding", raw)
			}
			store := w.store.clone()
			if _, err := Apply(store, w.block, tx); fault.Of(err) == fault.Other {
				t.Fatalf("%x stops the ledger: %v", raw, err)
			}
			checkInvariants(t, store)
		}
	})
}
