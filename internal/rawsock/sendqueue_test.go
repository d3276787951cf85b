package rawsock

import (
	"net"
	"testing"
)

func TestAdviceSuitsTheLink(t *testing.T) {
	const buffer = 4 << 20
	for name, tt := range map[string]struct {
		state tcpState
		want  Advice
	}{
		"1 Mbit/s":                 {tcpState{10_000, 10_000, buffer, 125e3}, Advice{4 << 10, true}},
		"100 Mbit/s at 20 ms":      {tcpState{250_000, 250_000, buffer, 12.5e6}, Advice{32 << 10, true}},
		"100 Mbit/s at 100 ms":     {tcpState{1_250_000, 1_250_000, buffer, 12.5e6}, Advice{64 << 10, true}},
		"one that fills a buffer":  {tcpState{3 << 20, 3 << 20, buffer, 30e6}, Advice{128 << 10, false}},
		"a gigabit LAN":            {tcpState{125_000, 125_000, buffer, 125e6}, Advice{256 << 10, false}},
		"the most that can be had": {tcpState{1 << 30, 0, buffer, 1 << 30}, Advice{256 << 10, false}},
	} {
		if got := tt.state.advice(); got != tt.want {
			t.Errorf("%s: got %+v, want %+v", name, got, tt.want)
		}
	}
}

// A selfWrapper has a NetConn that leads nowhere.
type selfWrapper struct{ net.Conn }

func (w *selfWrapper) NetConn() net.Conn { return w }

func TestASendQueueWithoutASocketLimitsNothing(t *testing.T) {
	pipe, _ := net.Pipe()
	for _, conn := range []net.Conn{pipe, new(selfWrapper)} {
		q := NewSendQueue(conn)
		if got := q.Advise(); got != (Advice{Batch: largestBatch}) {
			t.Errorf("%T: %+v", conn, got)
		}
		q.Wait()
		q.Stop()
	}
}
