package admission

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFullQueueEvictsOnlyAClientThatItWaitsFor(t *testing.T) {
	const never = time.Minute
	read := func(h *Handshake) { _, _ = h.Read(make([]byte, 1)) }
	for name, test := range map[string]struct {
		serve func(h *Handshake, client net.Conn)
		want  time.Duration
	}{
		"silent": {func(h *Handshake, _ net.Conn) { read(h) }, SilentGrace},
		"stalls after the answer": {func(h *Handshake, client net.Conn) {
			go func() { _, _ = client.Read(make([]byte, 1)) }()
			_, _ = h.Write([]byte{0})
			read(h)
		}, AnsweredGrace},
		"the server is slow": {func(h *Handshake, client net.Conn) {
			go func() { _, _ = client.Write([]byte{0}) }()
			read(h)
		}, never},
		"done": {func(h *Handshake, _ net.Conn) { h.Done(); read(h) }, never},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				q := NewQueue(1)
				client, server := net.Pipe()
				defer server.Close()
				q.Enter(t.Context())
				go test.serve(q.Watch(server, q.Leave), client)
				ctx, cancel := context.WithTimeout(t.Context(), never)
				defer cancel()
				began := time.Now()
				entered := q.Enter(ctx)
				if took := time.Since(began); took != test.want || entered != (test.want != never) {
					t.Errorf("entered: %v, after %v; want %v", entered, took, test.want)
				}
			})
		})
	}
}
