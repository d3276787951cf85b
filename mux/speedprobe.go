package mux

import "time"

// probeSize is the largest batch on a link of unknown speed, and the amount of
// data that measures it.
const probeSize = 32 << 10

// A speedProbe finds out whether a link is fast enough for large batches.
//
// Over a channel, a large batch makes large records, and the peer gives up on a
// record that takes unverifiedTimeouts to arrive. That a Write returns quickly
// says nothing, since buffers on the way can be deep. So a ping follows probeSize
// bytes, and its answer must come within a LinkTimeout of the first of them. The
// session's lock guards it.
type speedProbe struct {
	passed bool
	began  time.Time // when the first of bytes was written
	bytes  int
	ping   uint32 // its value, once bytes has reached probeSize
}

// wrote adjusts the size of batches after the connection has taken n bytes in the
// given time. s.mu is held.
func (s *Session) wrote(n int, took time.Duration) {
	s.out.pace(n, took)
	p := &s.probe
	if p.passed {
		return
	}
	s.out.limit = min(s.out.limit, probeSize)
	if p.bytes >= probeSize {
		return
	}
	if p.bytes == 0 {
		p.began = time.Now().Add(-took)
	}
	if p.bytes += n; p.bytes >= probeSize {
		p.ping = s.sendPing()
	}
}

// gotAnswer takes note of the answer to a ping. After a late one, which an idle
// session also causes, the probe starts again.
func (p *speedProbe) gotAnswer(ping uint32, limit time.Duration) {
	if !p.passed && p.bytes >= probeSize && ping == p.ping {
		*p = speedProbe{passed: time.Since(p.began) < limit}
	}
}
