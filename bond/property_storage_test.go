package bond

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

func (h *history) storageMoves() []func() {
	return []func(){
		h.commit, h.commit, h.commit, h.commit, h.accept, h.accept, h.accept, h.disclaim, h.delete, h.move, h.move, h.large,
		h.release, h.changeBag, h.changeBag, h.handOn, h.place, h.place, h.changeBucket, h.newBucket, h.drain, h.promote, h.wait,
	}
}

// follow checks what a step did to each object, against what its owner asked for.
func (h *history) follow(a Action) {
	h.decide(a)
	before := h.objects
	h.objects = map[Serial]Commitment{}
	for _, c := range all(h.AllCommitments(0)) {
		h.objects[c.Serial] = c
	}
	for n, was := range before {
		to, fated := h.fates[n]
		now, live := h.objects[n]
		if !live || now.Bag != was.Bag {
			delete(h.fates, n)
		}
		switch {
		case live && now.Bag != was.Bag && now.Bag != to:
			h.t.Fatalf("commitment %d strayed to bag %d", n, now.Bag)
		case live:
			if shed, _ := a.(Shed); !shed.Erase {
				h.checkKept(was, now)
			}
		case fated && to == 0:
		case was.Expires.Height != 0 && was.Expires.Height <= h.block.Height:
			h.tally["expired"]++
		default:
			h.checkMerged(was, to)
		}
	}
	if a, ok := a.(Commit); ok {
		for _, it := range a.Items {
			c := must(h.Commitment(a.Bag, it.Object.CID))
			_, fated := h.fates[c.Serial]
			equal(h.t, "a chore would undo a later Commit", fated, false)
		}
	}
}

// decide notes the fate of the objects that an action selects.
func (h *history) decide(a Action) {
	var m Move
	switch a := a.(type) {
	case Move:
		m = a
	case Delete:
		m = Move{a.Bag, 0, a.Objects}
	case DeleteBag:
		m = Move{a.Bag, 0, SelectAll()}
	case Reject:
		if h.objects[a.Serial].Pending() {
			h.fates[a.Serial] = 0
		}
		return
	case Publish, Unpublish:
		if n := h.unnamed.Serial; n != 0 {
			h.fates[n] = 0
		}
		return
	default:
		return
	}
	selection, _ := m.Objects.runs()
	for n, c := range h.objects {
		if c.Bag == m.From && selection.has(n) {
			if to := h.fates[n]; to != 0 {
				h.t.Fatalf("%T took commitment %d, which was on its way to bag %d", a, n, to)
			}
			h.fates[n] = m.To
		}
	}
}

// checkMerged allows an object to vanish unasked only if another of its CID has taken its place.
func (h *history) checkMerged(was Commitment, to BagID) {
	if _, err := h.Commitment(was.Bag, was.Object.CID); err == nil && was.Pending() {
		return
	}
	twin, err := h.Commitment(to, was.Object.CID)
	if err != nil && (to == 0 || !was.Pending()) {
		h.t.Fatalf("commitment %d vanished", was.Serial)
	}
	h.tally["merged"]++
	h.checkKept(was, twin)
}

// checkKept allows a node off an object's record only if it is void, or the holders have all their copies.
func (h *history) checkKept(was, now Commitment) {
	for _, node := range was.keepers() {
		if slices.Contains(now.keepers(), node) {
			continue
		}
		m, err := h.MemberByNode(node)
		if err != nil || m.State == StateBurned {
			continue
		}
		h.tally["trimmed"]++
		bag := must(h.Placed(now, h.bag(now.Bag)))
		hurried := m.Leaving == LeavingShort || slices.Contains(was.Withheld, node)
		whole := len(bag.Holders) >= bag.Copies || hurried && len(bag.Holders) > 0
		for _, holder := range bag.Holders {
			whole = whole && slices.Contains(now.Accepted, holder)
		}
		if !whole || !slices.Contains(h.removals(actor{node: node}), was.Object.CID) {
			h.t.Fatalf("%s was dismissed too soon, or not told: %+v in %+v", node, now, bag)
		}
	}
}

func (h *history) anyBag() Bag { return oneOf(h, all(h.Bags(1))...) }

// ownBag returns one of the few bags in which most happens, so that objects meet.
func (h *history) ownBag() Bag {
	bags := slices.DeleteFunc(all(h.Bags(1)), func(b Bag) bool { return b.ID != 1 && b.ID != 4 && !b.Kind.made() })
	return oneOf(h, bags...)
}

func (h *history) anyObject() (Commitment, bool) {
	if len(h.objects) == 0 {
		return Commitment{}, false
	}
	return h.objects[oneOf(h, slices.Sorted(maps.Keys(h.objects))...)], true
}

func (h *history) commit() {
	b := h.ownBag()
	a := commit(b.ID, file(oneOf(h, "a", "b"), oneOf[int64](h, 1000, 1000, 1000, 0, 1e13)))
	if oneOf(h, false, true) {
		a.Items = append(a.Items, commit(0, files("few", 2)...).Items...)
	}
	if h.try(h.actor(b.Owner), a) && oneOf(h, true, false) {
		h.copy(b.ID)
	}
}

// copy has the holders of a bag accept what they lack of it, but perhaps for one.
func (h *history) copy(bag BagID) {
	holders := h.bag(bag).Holders
	for _, node := range holders[min(oneOf(h, 0, 0, 0, 1), len(holders)):] {
		p := h.pick(func(m Member) bool { return m.Node == node })
		if lacks := h.lacks(p, bag); lacks != nil {
			h.try(p, Accept{Node: p.node, Copies: lacks})
		}
	}
}

func (h *history) accept() {
	c, ok := h.anyObject()
	if !ok {
		return
	}
	h.copy(c.Bag)
	p := h.anyone()
	h.try(p, oneOf[Action](h, acceptance(p, c.Serial, c.Object), Shed{Serials: []Serial{c.Serial}}))
}

func (h *history) disclaim() {
	if c, ok := h.anyObject(); ok && c.Pending() {
		h.try(h.actor(h.bag(c.Bag).Owner), ResetUpload{[]Serial{c.Serial}, h.anyone().node})
	} else if ok {
		p := h.pick(func(m Member) bool { return slices.Contains(c.Accepted, m.Node) })
		h.try(p, Disclaim{p.node, []Serial{c.Serial}})
	}
}

func (h *history) selection(c Commitment) Selection {
	return oneOf(h, Select(c.Serial), Select(c.Serial, c.Serial+2), SelectAll())
}

func (h *history) delete() {
	if c, ok := h.anyObject(); ok {
		h.try(h.actor(h.bag(c.Bag).Owner), Delete{c.Bag, h.selection(c)})
	}
}

func (h *history) move() {
	if c, ok := h.anyObject(); ok {
		h.try(h.actor(h.bag(c.Bag).Owner), Move{c.Bag, h.ownBag().ID, h.selection(c)})
	}
}

// large starts a chore that outlasts its transaction, and acts while it is queued.
func (h *history) large() {
	from, to, objects := h.ownBag(), h.ownBag(), files("many", stepsPerBlock+4)
	by := h.actor(from.Owner)
	if !oneOf(h, true, false) || !h.try(by, commit(from.ID, objects...)) {
		return
	}
	if oneOf(h, false, true) {
		h.copy(from.ID)
	}
	if !h.try(by, oneOf[Action](h, Move{from.ID, to.ID, SelectAll()}, Delete{from.ID, SelectAll()})) {
		return
	}
	h.tally["chore"]++
	checkInvariants(h.t, h.store)
	if h.try(by, commit(oneOf(h, from.ID, to.ID), objects[stepsPerBlock+1])) {
		h.tally["overtaken"]++
	}
	h.try(by, Delete{oneOf(h, from.ID, to.ID), SelectAll()})
}

func (h *history) release() {
	p := h.pick(func(m Member) bool {
		return len(take(each[Removal](&state{r: h.store}, keyRemovals.node(m.Node)), 1)) > 0
	})
	var ids []uint64
	for _, r := range all(h.Removals(p.node, 0)) {
		ids = append(ids, r.ID)
	}
	if ids != nil {
		h.try(p, Release{ids[:min(len(ids), MaxBatch)]})
	}
}

func (h *history) replicas() Replicas { return oneOf(h, 1, 2, 4, DefaultReplicas, AllReplicas) }

func (h *history) changeBag() {
	b := h.ownBag()
	create := CreateBag{fmt.Sprint("bag", h.serial), oneOf(h, ProjectBag, GroupBag, ServiceBag), h.replicas()}
	if b.Kind.made() && oneOf(h, false, false, true) {
		h.try(h.actor(b.Owner), DeleteBag{b.ID, oneOf(h, true, true, false)})
		return
	}
	h.try(h.actor(b.Owner), oneOf[Action](h,
		create, create, UpdateBag{Bag: b.ID, Replicas: new(h.replicas())}, UpdateBag{Bag: b.ID, Allow: []Account{h.anyone().account}},
	))
}

func (h *history) handOn() {
	b, heir := h.ownBag(), h.anyone()
	if b.Kind.made() && h.try(h.actor(b.Owner), UpdateBag{Bag: b.ID, Heir: heir.account}) {
		h.try(heir, TakeBag{b.ID})
	}
}

func (h *history) place() {
	b, buckets := h.ownBag(), must(h.Buckets())
	var ids []BucketID
	for i, first := 0, int(h.serial); i < min(b.Copies, len(buckets)); i++ {
		ids = append(ids, buckets[(first+i)%len(buckets)].ID)
	}
	if p := h.pick(func(m Member) bool { return m.Full }); h.of(p).Full {
		h.try(p, SetFull{})
	} else if oneOf(h, false, false, true) {
		h.try(p, SetFull{true, []BagID{b.ID, h.anyBag().ID}})
	}
	h.try(h.lead(), oneOf[Action](h,
		Assign{b.ID, ids}, Assign{b.ID, ids}, Assign{Bag: b.ID}, Rebalance{}, SetPolicy{oneOf(h, BagKinds()...), h.replicas()}, BlockUploads{},
		Set{"replicas", oneOf(h, "1", "2")},
	))
}

func (h *history) changeBucket() {
	buckets := must(h.Buckets())
	if len(buckets) == 0 {
		return
	}
	id := oneOf(h, buckets...).ID
	if h.try(h.lead(), oneOf[Action](h,
		UpdateBucket{Bucket: id, Closed: new(oneOf(h, true, false))},
		UpdateBucket{Bucket: id, MaxBytes: new(oneOf[int64](h, 1020, 2000, 0))},
		UpdateBucket{Bucket: id, MaxObjects: new(oneOf[int64](h, 2, 4, 0))},
		VacateBucket{id},
	)) && h.bucket(id).Operator == (Account{}) {
		h.try(h.lead(), oneOf[Action](h, DeleteBucket{id}, InviteOperator{id, h.anyone().account}))
	}
}

func (h *history) newBucket() {
	p := h.pick(func(m Member) bool { return m.Role == RoleProvider })
	h.try(h.lead(), CreateBucket{Invite: p.account, Voucher: Usage{Objects: oneOf[int64](h, 0, 3)}})
	for _, b := range must(h.Buckets()) {
		if b.Invited == p.account {
			h.try(p, AcceptBucket{b.ID})
		}
	}
}

func (h *history) drain() {
	p := h.pick(func(m Member) bool { return m.State == StateActive })
	if !h.try(p, Drain{oneOf(h, LeavingWhole, LeavingShort, LeavingShort, Staying)}) || oneOf(h, false, true) {
		return
	}
	h.begin(time.Second)
	var serials []Serial
	for _, c := range all(h.KeptBy(p.node, 0)) {
		if serials = append(serials, c.Serial); len(serials) < 4 {
			h.copy(c.Bag)
		}
	}
	if serials != nil {
		h.try(p, Shed{Serials: serials})
	}
	h.try(p, Leave{})
}
