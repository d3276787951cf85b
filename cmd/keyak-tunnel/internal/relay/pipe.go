package relay

import (
	"context"
	"io"

	"github.com/keyaknet/keyaknet/mux"
)

// Pipe is Run for standard input and output, which have neither deadlines nor
// resets. It closes out only if the stream was finished, and waits for a slow
// reader of out for as long as it takes. After a failure it may leave a
// goroutine blocked on in or out, so the process should exit.
//
// It sends at once, and receives when awaitReply has read what comes before the data.
func Pipe(ctx context.Context, in io.Reader, out io.WriteCloser, stream *mux.Stream, awaitReply func() error) Result {
	type half struct {
		n   int64
		err error
	}
	sending, receiving := make(chan half, 1), make(chan half, 1)
	go func() {
		n, err := stream.ReadFrom(in)
		if err == nil {
			err = stream.CloseWrite()
		}
		sending <- half{n, err}
	}()
	go func() {
		var n int64
		err := awaitReply()
		if err == nil {
			n, err = stream.WriteTo(out)
		}
		if err == nil {
			err = out.Close()
		}
		receiving <- half{n, err}
	}()

	var sent, received half
	var err error
	var broken <-chan struct{}     // watched once there is nothing left to deliver
	var readerGone <-chan struct{} // watched once there is nothing left to send
	watching, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	for pending := 2; pending > 0 && err == nil; pending-- {
		select {
		case sent = <-sending:
			if !fromStream(sent.err) {
				err = sent.err
			}
			readerGone = watchOutput(watching, out, stream, deliveryGrace(sent.n))
		case <-readerGone:
			err = errAppLeft
		case received = <-receiving:
			err, broken = received.err, stream.Context().Done()
		case <-broken:
			err = context.Cause(stream.Context())
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	if err == nil {
		err = sent.err
	}
	result := Result{End: Closed}
	if err != nil {
		result = Failure(ctx, err)
		_ = stream.Reset()
	}
	stream.Close()
	result.Sent, result.Received = sent.n, received.n
	return result
}
