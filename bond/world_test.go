package bond

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/internal/fault"
)

// tester is what *testing.T and *rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func equal[T any](t tester, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func wantFault(t tester, err error, kind fault.Kind, text string) {
	t.Helper()
	if fault.Of(err) != kind || err != nil && !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v of kind %d, want kind %d with %q", err, fault.Of(err), kind, text)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func testKey(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// actor is an account on a node.
type actor struct {
	key, nodeKey, validatorKey ed25519.PrivateKey
	account                    Account
	node                       peer.ID
	validator                  ValidatorKey
}

func newActor(name string) actor {
	key := testKey(name)
	return actor{key: key, account: AccountOf(key)}.on(name + "'s machine")
}

// on returns the same account on another machine.
func (a actor) on(machine string) actor {
	a.nodeKey, a.validatorKey = testKey(machine+" node"), testKey(machine+" validator")
	a.node, a.validator = peer.ID(nodeIDPrefix+string(a.nodeKey[32:])), publicKey(a.validatorKey)
	return a
}

func (a actor) binding(channel ChannelID) NodeBinding {
	return BindNode(channel, a.account, a.nodeKey, a.validatorKey)
}

// kubo returns the ID of an IPFS peer with an RSA key, which no node can have.
func kubo(name string) peer.ID {
	sum := sha256.Sum256([]byte(name + "'s Kubo"))
	return peer.ID("\x12\x20" + string(sum[:]))
}

func testCID(name string) cid.Cid {
	sum := sha256.Sum256([]byte(name))
	return must(cid.Cast(append([]byte{1, 0x55, 0x12, 0x20}, sum[:]...)))
}

func file(name string, size int64) cas.Object {
	sum := sha256.Sum256([]byte(name + " alias"))
	return cas.Object{CID: testCID(name), SHA1: cas.SHA1(sum[:20]), Size: size, DAGSize: size}
}

func reportOn(a actor) Report {
	return Report{Accused: a.node, Kind: BadBytes, Root: testCID("root"), Block: testCID("block")}
}

func testGenesis() Genesis {
	owner, settings := newActor("owner"), DefaultSettings()
	settings.InviteCredit = 1e14 // as the world's invites carry
	return Genesis{
		Version: Version, Name: "labs", Time: 1_800_000_000_000, Salt: [16]byte{1}, Owner: owner.account,
		Node: owner.node, Validator: owner.validator, Addrs: []string{"/ip4/127.0.0.1/tcp/4001"}, Settings: settings,
	}
}

// world is a channel under test. Transactions run in its current block, and
// only advance starts another.
type world struct {
	View
	t         tester
	store     *memory
	id        ChannelID
	block     Block
	owner     actor
	providers []actor // the owner first, in the order of their entry
	serial    uint64  // for nonces and invite keys
}

func newWorld(t tester, providers int) *world {
	t.Helper()
	g := testGenesis()
	w := &world{t: t, store: newMemory(), id: g.ID(), block: Block{Time: g.Time, Steps: stepsPerBlock}, owner: newActor("owner")}
	w.View, w.providers = NewView(w.store), []actor{w.owner}
	wantFault(t, Init(w.store, g), fault.None, "")
	w.advance(time.Second)
	for len(w.providers) < providers {
		w.addProvider()
	}
	return w
}

// checkedWorld is a world whose invariants are checked when the test ends.
func checkedWorld(t *testing.T, providers int) *world {
	t.Helper()
	w := newWorld(t, providers)
	t.Cleanup(func() { checkInvariants(t, w.store) })
	return w
}

func (w *world) advance(d time.Duration, doubleSigners ...ValidatorKey) []Event {
	w.t.Helper()
	w.block.Height++
	w.block.Time = w.block.Time.add(d)
	w.block.DoubleSigners = doubleSigners
	events, err := Begin(w.store, w.block)
	wantFault(w.t, err, fault.None, "")
	return events
}

func (w *world) blocks(n int) {
	for range n {
		w.advance(time.Millisecond)
	}
}

// pass ends every window that has at most d left.
func (w *world) pass(d time.Duration) {
	w.advance(d)
	w.blocks(graceBlocks)
}

func (w *world) sign(by actor, a Action) Tx {
	var nonce [16]byte
	w.serial++
	binary.BigEndian.PutUint64(nonce[:], w.serial)
	return signWithNonce(w.id, by.key, a, w.block.Time, w.block.Height, nonce)
}

// apply also tests what holds for every transaction: that ParseTx, Check and
// Apply agree, and that neither Check nor a refusal writes.
func (w *world) apply(tx Tx) ([]Event, error) {
	w.t.Helper()
	before := w.store.journal
	verdict := Check(w.store, w.block, tx)
	equal(w.t, "writes after Check", w.store.journal, before)
	if parsed, err := ParseTx(w.id, tx.Bytes()); err != nil {
		equal(w.t, "kinds from ParseTx and Check", []fault.Kind{fault.Of(err), fault.Of(verdict)}, []fault.Kind{fault.Invalid, fault.Invalid})
	} else {
		tx = parsed
	}
	events, err := Apply(w.store, w.block, tx)
	equal(w.t, "Apply's verdict against Check's", fmt.Sprint(err), fmt.Sprint(verdict))
	if err != nil && (w.store.journal != before || events != nil || fault.Of(err) == fault.Other) {
		w.t.Fatalf("%T failed uncleanly: %v", tx.Action(), err)
	}
	return events, err
}

func (w *world) do(by actor, a Action) []Event {
	w.t.Helper()
	events, err := w.apply(w.sign(by, a))
	if err != nil {
		w.t.Fatalf("%T refused: %v", a, err)
	}
	return events
}

func (w *world) refuse(by actor, a Action, kind fault.Kind, text string) {
	w.t.Helper()
	_, err := w.apply(w.sign(by, a))
	wantFault(w.t, err, kind, text)
}

// idle checks that an action succeeds and writes nothing but its own ID.
func (w *world) idle(by actor, a Action) {
	w.t.Helper()
	before := w.store.clone()
	equal(w.t, "events", w.do(by, a), nil)
	after := maps.Clone(w.store.data)
	maps.DeleteFunc(after, func(k string, _ []byte) bool {
		return before.data[k] == nil && (key(k[:1]) == keySeen || key(k[:1]) == keySeenQueue)
	})
	if !maps.EqualFunc(after, before.data, bytes.Equal) {
		w.t.Fatalf("%T changed the state", a)
	}
}

func (w *world) invite(role Role) ed25519.PrivateKey {
	w.t.Helper()
	key := testKey(fmt.Sprint("invite ", w.serial))
	w.do(w.owner, Invite{publicKey(key), role, 1e14, w.block.Time.add(time.Hour), 0})
	return key
}

func (w *world) joinWith(invite ed25519.PrivateKey, a actor) Join {
	return NewJoin(w.id, invite, a.account, a.binding(w.id))
}

func (w *world) join(name string, role Role) actor {
	w.t.Helper()
	a := newActor(name)
	w.do(a, w.joinWith(w.invite(role), a))
	return a
}

func (w *world) bonded(name string, bond Credit) actor {
	w.t.Helper()
	a := w.join(name, RoleMember)
	w.do(a, PostBond{bond})
	return a
}

func (w *world) activate(a actor) {
	w.t.Helper()
	w.do(a, Ready{})
	for _, p := range w.providers {
		if w.of(p).State == StateActive {
			w.do(p, Approve{a.account})
		}
	}
	w.wantState(a, RoleProvider, StateActive)
}

func (w *world) addProvider() actor {
	w.t.Helper()
	w.advance(time.Second)
	a := w.join(fmt.Sprint("provider ", len(w.providers)), RoleProvider)
	w.activate(a)
	w.providers = append(w.providers, a)
	return a
}

func (w *world) of(a actor) Member { return must(w.Member(a.account)) }

func (w *world) holders(a actor) []peer.ID { return must(w.Bag(w.of(a).Bag)).Holders }

func (w *world) wantState(a actor, role Role, state State) {
	w.t.Helper()
	m := w.of(a)
	equal(w.t, "role and state", fmt.Sprint(m.Role, " ", m.State), fmt.Sprint(role, " ", state))
}

func (w *world) wantFunds(a actor, credit, bond, unbonding Credit) {
	w.t.Helper()
	m := w.of(a)
	equal(w.t, "credit, bond and unbonding", []Credit{m.Credit, m.Bond, m.Unbonding}, []Credit{credit, bond, unbonding})
}

func all[T any](values iter.Seq2[T, error]) (list []T) {
	for v, err := range values {
		list = append(list, must(v, err))
	}
	return list
}

func kinds(events []Event) (all []EventKind) {
	for _, e := range events {
		all = append(all, e.Kind)
	}
	return all
}

func nodes(actors ...actor) (all []peer.ID) {
	for _, a := range actors {
		all = append(all, a.node)
	}
	return all
}
