// Rpc makes net/rpc calls in both directions over one connection, so that a
// server can call a client that has no port of its own.
package main

import (
	"context"
	"fmt"
	"log"
	"math"
	"net"
	"net/rpc"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/mux"
)

// A Worker is the service at the end that dials.
type Worker struct{}

// Square returns n times n.
func (Worker) Square(n float64, square *float64) error {
	if *square = n * n; math.IsInf(*square, 0) {
		return fmt.Errorf("%v is too large to square", n)
	}
	return nil
}

// A Hub is the service at the end that listens. Each stream has its own.
type Hub struct{ caller *mux.Session }

// SumOfSquares calls back to its caller for each square.
func (h Hub) SumOfSquares(numbers []float64, sum *float64) error {
	stream, err := h.caller.Open(context.Background())
	if err != nil {
		return err
	}
	worker := rpc.NewClient(stream)
	defer func() { _ = worker.Close() }()
	for _, n := range numbers {
		var square float64
		if err := worker.Call("Worker.Square", n, &square); err != nil {
			return err
		}
		fmt.Printf("hub: the worker says %v squared is %v\n", n, square)
		*sum += square
	}
	return nil
}

func main() {
	hubKey, workerKey := must(channel.GenerateKey()), must(channel.GenerateKey())
	ln := must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{Key: hubKey, Peers: []channel.PublicKey{workerKey.Public()}}))
	streams := mux.NewListener(ln, nil)
	defer func() { _ = streams.Close() }()
	go serve(streams, func(stream *mux.Stream) any { return Hub{caller: stream.Session()} })

	conn := must(channel.Dial("tcp", ln.Addr().String(), &channel.Config{Key: workerKey, Peers: []channel.PublicKey{hubKey.Public()}}))
	session := must(mux.Client(conn, nil))
	defer session.Close()
	go serve(session, func(*mux.Stream) any { return Worker{} })
	hub := rpc.NewClient(must(session.Open(context.Background())))

	var sum float64
	check(hub.Call("Hub.SumOfSquares", []float64{3, 4}, &sum))
	fmt.Println("worker: the hub says the sum is", sum)
}

// serve answers the calls on each stream with the service that is made for it.
func serve(streams net.Listener, service func(*mux.Stream) any) {
	for conn, err := streams.Accept(); err == nil; conn, err = streams.Accept() {
		server := rpc.NewServer()
		check(server.Register(service(conn.(*mux.Stream))))
		go server.ServeConn(conn)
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
