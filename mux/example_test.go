package mux_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/keyaknet/keyaknet/mux"
)

// connect returns both ends of a session. A real one runs over a channel.Conn.
func connect() (client, server *mux.Session) {
	a, b := net.Pipe()
	client, err := mux.Client(a, nil)
	if err != nil {
		panic(err)
	}
	server, err = mux.Server(b, nil)
	if err != nil {
		panic(err)
	}
	return client, server
}

// A request ends with CloseWrite, and its answer with Close.
func Example() {
	client, server := connect()
	defer client.Close()
	defer server.Close()

	go func() {
		stream, err := server.Accept()
		if err != nil {
			panic(err)
		}
		defer stream.Close()
		if request, err := io.ReadAll(stream); err == nil {
			_, _ = io.WriteString(stream, strings.ToUpper(string(request)))
		}
	}()

	stream, err := client.Open(context.Background())
	if err != nil {
		panic(err)
	}
	defer stream.Close()
	_, err = io.WriteString(stream, "one of many")
	if err := errors.Join(err, stream.CloseWrite()); err != nil {
		panic(err)
	}
	answer, err := io.ReadAll(stream)
	fmt.Println(string(answer), err)
	// Output: ONE OF MANY <nil>
}

// A sender that cannot finish calls Reset, so that the part does not pass for
// the whole.
func ExampleStream_Reset() {
	client, server := connect()
	defer client.Close()
	defer server.Close()

	upload, err := client.Open(context.Background())
	if err != nil {
		panic(err)
	}
	_, _ = io.WriteString(upload, "the first half")
	_ = upload.Reset()

	stream, err := server.Accept()
	if err != nil {
		panic(err)
	}
	data, err := io.ReadAll(stream)
	fmt.Println(string(data), errors.Is(err, mux.ErrReset))
	// Output: the first half true
}
