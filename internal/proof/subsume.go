package proof

// A link pairs an id of a saved state with what stands for it in the current one.
type link struct {
	saved uint32
	id    uint32
	// shift is how the current values' offsets differ from the saved ones'. Constants
	// have no id, and need none: for them it is taken from the value.
	shift    uint64
	constant bool
}

// A candidate is a proved checkpoint, with a digest of the entry in which a state last
// differed from it. In a loop the next state mostly differs there too, and finding
// that out from the digest saves a walk through cold memory.
type candidate struct {
	*checkpoint
	least, most uint64
	offset      int32
	place
	kind  Kind // Nothing if there is no digest
	width uint8
}

func (c *candidate) remember(e *entry) {
	if e != nil && !e.is(onlyKind) {
		*c = candidate{c.checkpoint, e.UMin(), e.UMax(), e.offset, e.place, e.kind, e.width}
	}
}

func (c *candidate) rulesOut(s *state) bool {
	if c.kind == Nothing {
		return false
	}
	v := s.cell(c.place)
	return v != nil && v.width == c.width &&
		(v.kind != c.kind || v.UMin() < c.least || v.UMax() > c.most || v.offset != c.offset && !v.linkable())
}

// covered reports whether every run that the current state stands for is one that
// saved, which is at the same site, stands for too.
func (p *prover) covered(saved *snapshot) bool {
	if saved.holds != p.holds || (saved.lock.taken == 0) != (p.lock.taken == 0) {
		return false
	}
	p.links = p.links[:0]
	for i := range saved.entries {
		e := &saved.entries[i]
		if v := p.cell(e.place); int(e.cell) >= firstSlot && !p.slotCovers(&e.value, v) ||
			int(e.cell) < firstSlot && e.kind != Nothing && !p.covers(&e.value, v) {
			p.differing = e
			return false
		}
	}
	for i := range saved.frames {
		// More rounds of a callback behind it leave fewer ahead.
		if saved.frames[i].rounds > p.frames[i].rounds {
			return false
		}
	}
	return p.lock.taken == 0 || saved.lock.region == p.lock.region && p.sameID(saved.lock.id, p.lock.id)
}

func (p *prover) slotCovers(saved, v *value) bool {
	if v == nil {
		v = &unknownSlot
	}
	switch {
	case saved.zeros&^v.zeroBytes() != 0:
		return false
	case saved.width == 0:
		return true
	case saved.width == v.width:
		return p.covers(saved, v)
	case saved.kind != Number || v.isPointer():
		return false
	}
	filled := p.fill(v, 0, int(saved.width))
	return p.covers(saved, &filled)
}

var unknownSlot value

func (p *prover) covers(saved, v *value) bool {
	switch {
	case saved.is(onlyKind):
		return v.kind != Nothing && saved.isPointer() == v.isPointer()
	case saved.kind != v.kind || !saved.Includes(v.Range):
		return false
	case saved.linkable():
		if saved.is(hasRoom) && (!v.is(hasRoom) || v.room < saved.room) {
			return false
		}
		return saved.id == 0 || p.sameLink(saved, v)
	}
	return saved.region == v.region && saved.offset == v.offset && saved.ref == v.ref &&
		saved.traits == v.traits&(saved.traits|^(atEnd|pastEnd)) && saved.room <= v.room && p.sameID(saved.id, v.id)
}

// sameLink reports whether v relates to other values as saved does.
func (p *prover) sameLink(saved, v *value) bool {
	l := link{saved: saved.id, id: v.id, shift: uint64(v.offset) - uint64(saved.offset)}
	if c, ok := v.Const(); ok {
		l.id, l.shift, l.constant = 0, c-uint64(saved.offset), true
	}
	for _, earlier := range p.links {
		if earlier.saved == l.saved {
			return earlier == l && (l.id != 0 || l.constant)
		}
	}
	p.links = append(p.links, l)
	return true
}

// sameID reports whether pointers that share the id saved share one now.
func (p *prover) sameID(saved, id uint32) bool {
	if saved == 0 || id == 0 {
		return saved == id
	}
	for _, earlier := range p.links {
		if earlier.saved == saved {
			return earlier.id == id
		}
	}
	p.links = append(p.links, link{saved: saved, id: id})
	return true
}

// same reports whether nothing has changed since saved, which is on the current path.
func (p *prover) same(saved *snapshot) bool {
	for i := range saved.entries {
		e := &saved.entries[i]
		v := p.cell(e.place)
		if v == nil || v.kind != e.kind || v.zeros != e.zeros {
			return false
		}
		if e.kind != Nothing && (v.Range != e.Range || v.room != e.room || v.traits != e.traits) {
			return false
		}
	}
	return len(saved.entries) == p.size() && p.covered(saved)
}
