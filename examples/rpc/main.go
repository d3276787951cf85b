// Rpc makes net/rpc calls in both directions over one connection, so that a
// server can call a client that has no port of its own.
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/rpc"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/mux"
)

// A Worker is the service at the end that dials.
type Worker struct{}

// Square returns n times n.
func (Worker) Square(n int, square *int) error {
	if n < -10000 || n > 10000 {
		return fmt.Errorf("%d is too large to square", n)
	}
	*square = n * n
	return nil
}

// A Hub is the service at the end that listens. Each connection has its own.
type Hub struct {
	caller channel.PublicKey
	worker *rpc.Client
}

// SumOfSquares calls back to its caller for each square.
func (h *Hub) SumOfSquares(numbers []int, sum *int) error {
	for _, n := range numbers {
		var square int
		if err := h.worker.Call("Worker.Square", n, &square); err != nil {
			return fmt.Errorf("worker %v: %w", h.caller, err)
		}
		fmt.Printf("hub: the worker says %d squared is %d\n", n, square)
		*sum += square
	}
	return nil
}

func main() {
	hubKey, workerKey := must(channel.GenerateKey()), must(channel.GenerateKey())
	ln := must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{Key: hubKey, Peers: []channel.PublicKey{workerKey.Public()}}))
	defer ln.Close()
	go runHub(ln)

	conn := must(channel.Dial("tcp", ln.Addr().String(), &channel.Config{Key: workerKey, Peers: []channel.PublicKey{hubKey.Public()}}))
	session := must(mux.Client(conn, nil))
	defer session.Close()
	go serve(session, Worker{})
	hub := rpc.NewClient(must(session.Open(context.Background())))

	var sum int
	check(hub.Call("Hub.SumOfSquares", []int{3, 4}, &sum))
	fmt.Println("worker: the hub says the sum is", sum)
}

// runHub serves one worker.
func runHub(ln net.Listener) {
	conn := must(ln.Accept()).(*channel.Conn)
	session := must(mux.Server(conn, nil))
	defer session.Close()
	worker := rpc.NewClient(must(session.Open(context.Background())))
	serve(session, &Hub{caller: conn.ConnectionState().Peer, worker: worker})
}

// serve answers calls on each stream that the peer opens, until the session ends.
func serve(session *mux.Session, service any) {
	server := rpc.NewServer()
	check(server.Register(service))
	for {
		stream, err := session.Accept()
		if err != nil {
			return
		}
		go server.ServeConn(stream)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
