package mux

import "slices"

// maxRations is how many of a session's streams may hold a buffer of data that
// ReadFrom has taken from a socket. Each has at most a batch. A session with no
// more streams than that needs no rations.
const maxRations = 16

// rations keeps ReadFrom from reading what it cannot send soon. The session's lock
// guards it.
//
// A stream holds a ration only while it waits for the link, which all share. It
// never holds one while it waits for its own peer's credit, or for its own socket.
type rations struct {
	held    int
	waiting []*Stream // oldest first
}

// take reports whether st holds a ration, and gives it one if it is next.
func (r *rations) take(st *Stream) bool {
	if !st.rationed && r.held < maxRations && (len(r.waiting) == 0 || r.waiting[0] == st) {
		st.rationed = true
		r.held++
	}
	return st.rationed
}

func (r *rations) giveBack(st *Stream) {
	if st.rationed {
		st.rationed = false
		r.held--
		r.wakeFirst()
	}
}

func (r *rations) wakeFirst() {
	if len(r.waiting) > 0 && r.held < maxRations {
		r.waiting[0].writable.Wake()
	}
}

func (r *rations) leave(st *Stream) {
	if i := slices.Index(r.waiting, st); i > 0 {
		r.waiting = slices.Delete(r.waiting, i, i+1)
		return
	}
	r.waiting[0] = nil
	r.waiting = r.waiting[1:]
	r.wakeFirst()
}

// needsOnlyTheLink reports whether a Write of n bytes would wait for nothing else.
func (st *Stream) needsOnlyTheLink(n int) bool {
	return st.credit >= int64(n) && !st.writing && st.cannotWrite() == nil
}

// Ration implements [bufpool.Rationer], as do the next two.
func (w directWriter) Ration() int {
	st := w.stream.current()
	s := st.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.streams) <= maxRations {
		return largestBatch // so few may as well read ahead, which is faster
	}
	if !st.needsOnlyTheLink(1) || !s.rations.take(st) {
		return 0
	}
	return int(min(st.credit, int64(s.out.limit)))
}

func (w directWriter) AwaitRation() {
	st := w.stream.current()
	r := &st.session.rations
	st.session.mu.Lock()
	defer st.session.mu.Unlock()
	settled := func() bool { return len(st.session.streams) <= maxRations || !st.needsOnlyTheLink(1) || r.take(st) }
	if settled() {
		return
	}
	r.waiting = append(r.waiting, st)
	defer r.leave(st)
	for !settled() {
		st.writable.Wait()
	}
}

func (w directWriter) ReturnRation() {
	st := w.stream.current()
	s := st.session
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rations.giveBack(st)
}
