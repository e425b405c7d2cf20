package bond

import (
	"fmt"
	"slices"
	"time"
)

// publish works on few paths and objects, so that names meet.
func (h *history) publish() {
	if _, err := h.Service("site"); err != nil && !h.try(h.owner, CreateBag{Name: "site", Kind: ServiceBag}) {
		return
	}
	bag := must(h.Service("site"))
	by, object := h.actor(bag.Owner), file(oneOf(h, "a", "b", "page"), 1000)
	if in := oneOf(h, bag.ID, bag.ID, h.of(by).Bag); h.try(by, commit(in, object)) {
		h.copy(in)
	}
	path, keep := oneOf(h, "", "", "docs/v1"), oneOf(h, false, false, true)
	old, _ := get[Name](&state{r: h.store}, keyNames.bag(bag.ID).text(path))
	others := slices.ContainsFunc(must(h.Names("site")), func(n Name) bool { return n.CID == old.CID && n.Path != path })
	var a Action = Publish{"site", path, object.CID, keep}
	if old.CID.Defined() && oneOf(h, false, true) {
		a = Unpublish{"site", path, keep}
	} else if old.CID == object.CID {
		keep = true
	}
	if c, err := h.Commitment(bag.ID, old.CID); err == nil && !keep && !others && !c.Pending() {
		if _, fated := h.fates[c.Serial]; !fated {
			h.unnamed = c
		}
	}
	if h.try(by, a) && h.unnamed.Serial != 0 {
		equal(h.t, "the old version is in its bag", h.objects[h.unnamed.Serial].Bag == bag.ID, false)
		h.tally["replaced"]++
	}
	h.unnamed = Commitment{}
}

func (h *history) distributionLead() actor { return h.actor(must(h.Channel()).Lead(DistributionLead)) }

// anyFamilyBucket makes a family and a bucket if need be.
func (h *history) anyFamilyBucket() FamilyBucket {
	if len(must(h.Families())) == 0 {
		h.try(h.distributionLead(), CreateFamily{Name: fmt.Sprint("family", h.serial)})
	}
	f := oneOf(h, must(h.Families())...)
	if len(f.Buckets) == 0 || oneOf(h, false, false, true) {
		h.try(h.distributionLead(), CreateFamilyBucket{Family: f.ID})
	}
	return must(h.FamilyBucket(oneOf(h, must(h.FamilyNamed(f.Name)).Buckets...)))
}

func (h *history) shapeFamily() {
	b := h.anyFamilyBucket()
	h.try(h.distributionLead(), oneOf[Action](h,
		CreateFamily{Name: oneOf(h, "east", "west")}, UpdateFamily{b.Family, new(oneOf(h, "East", "north")), nil},
		UpdateFamilyBucket{b.ID, new(oneOf(h, true, false)), new(oneOf(h, true, false))}, DeleteFamilyBucket{b.ID}, DeleteFamilyBucket{b.ID},
	))
	for _, f := range must(h.Families()) {
		if len(f.Buckets) == 0 && f.ID == b.Family {
			h.try(h.distributionLead(), DeleteFamily{f.ID})
		}
	}
}

func (h *history) operate() {
	b, d := h.anyFamilyBucket(), h.pick(func(m Member) bool { return m.Role == RoleDistributor })
	if h.of(d).Role != RoleDistributor {
		key := testKey(fmt.Sprint("invite ", h.serial))
		h.try(h.owner, Invite{publicKey(key), RoleDistributor, 1e14, h.block.Time.add(time.Hour), 0})
		if d = newActor(fmt.Sprint("actor ", h.serial)); !h.try(d, h.joinWith(key, d)) {
			return
		}
		h.actors = append(h.actors, d)
	}
	h.try(h.distributionLead(), InviteDistributor{b.ID, d.account})
	if oneOf(h, true, true, false) {
		h.try(d, AcceptFamilyBucket{b.ID})
		h.try(d, SetOutlet{new("http://127.0.0.1:8080"), new(oneOf(h, true, true, false))})
	}
	h.try(d, oneOf[Action](h, Serve{}, Serve{[]FamilyBucketID{b.ID}}, DescribeOperator{b.ID, d.account, "fast"}, RemoveOperator{b.ID, d.account, false}))
}

func (h *history) spread() {
	b, bags := h.anyFamilyBucket(), []BagID{h.ownBag().ID, h.anyBag().ID}
	h.try(h.distributionLead(), SetShares{oneOf(h, BagKinds()...), []Share{{b.Family, oneOf(h, 1, 2)}}})
	h.try(h.distributionLead(), oneOf[Action](h, FollowShares{bags}, Distribute{b.ID, bags, false}, Distribute{b.ID, bags, false}, Distribute{b.ID, bags, true}))
	for _, o := range must(h.Outlets(bags[0])) {
		serves, operator, err := h.Distributes(o.Account, bags[0])
		equal(h.t, "an outlet serves and operates", serves && operator && err == nil, true)
		h.tally["outlet"]++
	}
}
