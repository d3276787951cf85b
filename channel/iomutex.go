package channel

// An ioMutex is a mutex that is held across calls to the transport, which may
// never return. Unlike a sync.Mutex, one can stop waiting for it, and waiting for
// it does not hold up the fake clock of testing/synctest.
type ioMutex chan struct{}

func (m ioMutex) Lock()   { m <- struct{}{} }
func (m ioMutex) Unlock() { <-m }

func (m ioMutex) TryLock() bool {
	select {
	case m <- struct{}{}:
		return true
	default:
		return false
	}
}

// lockUnless reports whether it got the lock before cancel was closed.
func (m ioMutex) lockUnless(cancel <-chan struct{}) bool {
	if m.TryLock() {
		return true
	}
	select {
	case m <- struct{}{}:
		return true
	case <-cancel:
		return false
	}
}

// whenFree runs f under the lock, and never waits for it: if the lock is held, f
// runs later, on another goroutine.
func (m ioMutex) whenFree(f func()) {
	if m.TryLock() {
		defer m.Unlock()
		f()
		return
	}
	go func() {
		m.Lock()
		defer m.Unlock()
		f()
	}()
}
