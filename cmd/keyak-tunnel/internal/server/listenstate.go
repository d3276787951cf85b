package server

import (
	"hash/crc32"
	"sync"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// maxRefusalsKept bounds a link's memory of the refusals that have been logged. It
// has room for whole ranges of ports, each of which is refused by itself.
const maxRefusalsKept = 4 * endpoint.MaxRange

// A listenState is what a link remembers of its Listen requests.
type listenState struct {
	mu       sync.Mutex
	numbers  map[uint32]struct{} // of the requests that are open or waiting
	refusals map[uint32]uint32   // a checksum of the latest for each number
}

// claim takes a listener's number until release.
func (l *listenState) claim(number uint32) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if number == 0 {
		return wire.Refuse(wire.Failed, "a Listen needs a listener number other than 0")
	}
	if _, taken := l.numbers[number]; taken {
		return wire.Refuse(wire.Failed, "listener number %d is in use on this link", number)
	}
	if l.numbers == nil {
		l.numbers = make(map[uint32]struct{})
	}
	l.numbers[number] = struct{}{}
	return nil
}

func (l *listenState) release(number uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.numbers, number)
}

// isNews notes the answer to a request, which is empty for success, and reports
// whether it differs from the one before. Clients retry for as long as they run.
func (l *listenState) isNews(number uint32, refusal string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	sum := crc32.ChecksumIEEE([]byte(refusal)) // 0 for none
	if l.refusals[number] == sum {
		return false
	}
	if l.refusals == nil || len(l.refusals) >= maxRefusalsKept {
		l.refusals = make(map[uint32]uint32)
	}
	l.refusals[number] = sum
	return true
}
