package bond

// graceBlocks is how long a window stays open after its time has come. The
// blocks count from then, not from its start, so that however long a halt
// lasts, the reports that it held up get in before any bond unlocks.
const graceBlocks = 20

// maxTimers bounds the timers that one block takes from each queue.
const maxTimers = 256

// timer ends a window: that of a report, of an upload, or else Account's unbonding.
// It waits in keyTimers for its time and then in keyGrace for its height.
type timer struct {
	Deadline Deadline   `cbor:"1,keyasint"`
	Account  Account    `cbor:"2,keyasint,omitzero"`
	Reporter Account    `cbor:"3,keyasint,omitzero"`
	Kind     ReportKind `cbor:"4,keyasint,omitempty"`
	Serial   Serial     `cbor:"5,keyasint,omitempty"`
}

func (m Member) timer() timer     { return timer{Deadline: m.Unlocks, Account: m.Account} }
func (r OpenReport) timer() timer { return timer{r.Expires, r.Accused, r.Reporter, r.Kind, 0} }
func (c Commitment) timer() timer { return timer{Deadline: *c.deadline(), Serial: c.Serial} }

// deadline returns that of c's upload while it is pending, and then that of its Receipt.
func (c *Commitment) deadline() *Deadline {
	if c.Pending() {
		return &c.Expires
	}
	return &c.Transfer.Expires
}

// subject returns the key of the record that holds t's deadline.
func (t timer) subject() key {
	if t.Serial != 0 {
		return keyCommitments.serial(t.Serial)
	}
	if t.Kind == "" {
		return keyMembers.id(t.Account)
	}
	return reportKey(t.Account, t.Reporter, t.Kind)
}

func (t timer) key() key {
	if t.Deadline.Height == 0 {
		return keyTimers.number(uint64(t.Deadline.Time)) + t.subject()
	}
	return keyGrace.number(uint64(t.Deadline.Height)) + t.subject()
}

func (l *ledger) arm(t timer)    { put(l, t.key(), t) }
func (l *ledger) disarm(t timer) { l.remove(t.key()) }

func (l *ledger) ended(d Deadline) bool { return d.Height != 0 && l.block.Height >= d.Height }

func (l *ledger) runTimers() {
	for _, t := range l.takeDue(keyTimers) {
		l.startGrace(t)
	}
	for _, t := range l.takeDue(keyGrace) {
		if t.Serial != 0 {
			l.expire(l.commitment(t.Serial))
			continue
		}
		if t.Kind != "" {
			l.remove(t.subject())
		}
		l.unlockIfFree(t.Account)
	}
}

// takeDue removes from a queue the timers that have waited long enough in it.
func (l *ledger) takeDue(queue key) []timer {
	var due []timer
	for t := range each[timer](l.state, queue) {
		if l.block.Time < t.Deadline.Time || l.block.Height < t.Deadline.Height || len(due) == maxTimers {
			break
		}
		due = append(due, t)
	}
	for _, t := range due {
		l.disarm(t)
	}
	return due
}

func (l *ledger) startGrace(t timer) {
	t.Deadline.Height = l.block.Height + graceBlocks
	l.arm(t)
	if t.Serial != 0 {
		c := l.commitment(t.Serial)
		*c.deadline() = t.Deadline
		l.saveCommitment(c)
		return
	}
	if t.Kind == "" {
		m := l.member(t.Account)
		m.Unlocks = t.Deadline
		put(l, t.subject(), m)
		return
	}
	r := need[OpenReport](l.state, t.subject())
	r.Expires = t.Deadline
	put(l, t.subject(), r)
}
