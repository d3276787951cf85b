package wan

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"os"
	"time"
)

const (
	defaultQueue = 20 * time.Millisecond
	defaultMTU   = 1500
	maxPacket    = 1 << 16
	maxInFlight  = 1 << 16 // packets in one direction; more wait in the device's queue
)

// A bottleneck decides the fate of the packets of one direction.
type bottleneck struct {
	Link
	random *rand.Rand
	idleAt time.Time // when it will have sent all that it holds
}

func newBottleneck(link Link, seed uint64) *bottleneck {
	link.Queue = cmp.Or(link.Queue, defaultQueue)
	return &bottleneck{Link: link, random: rand.New(rand.NewPCG(seed, 0))}
}

// admit returns when a packet that enters now will arrive, unless it is lost.
func (b *bottleneck) admit(now time.Time, size int) (arrival time.Time, ok bool) {
	wait := max(0, b.idleAt.Sub(now))
	if wait > b.Queue || b.random.Float64() < b.Loss {
		return time.Time{}, false
	}
	b.idleAt = now.Add(wait)
	if b.Mbit > 0 {
		b.idleAt = b.idleAt.Add(time.Duration(float64(8*size) / b.Mbit * float64(time.Microsecond)))
	}
	return b.idleAt.Add(b.RTT / 2), true
}

type packet struct {
	data    []byte
	arrival time.Time
}

// carry moves packets from one device to the other until the network closes.
func (n *Network) carry(from, to *os.File, b *bottleneck) {
	inFlight := make(chan packet, maxInFlight)
	n.running.Go(func() {
		defer close(inFlight)
		for buf := make([]byte, maxPacket); ; {
			size, err := from.Read(buf)
			if err != nil {
				return
			}
			if n.dark.Load() {
				continue
			}
			if arrival, ok := b.admit(time.Now(), size); ok {
				inFlight <- packet{bytes.Clone(buf[:size]), arrival}
			}
		}
	})
	n.running.Go(func() {
		timer := time.NewTimer(0)
		defer timer.Stop()
		for p := range inFlight {
			if wait := time.Until(p.arrival); wait > 0 {
				timer.Reset(wait)
				select {
				case <-timer.C:
				case <-n.done:
				}
			}
			_, _ = to.Write(p.data) // a packet that the host refuses is lost
		}
	})
}
