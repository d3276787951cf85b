package route

import "errors"

// ErrNoServer matches the failures of a dial that say nothing of the server although
// something answered: a portal's redirect, page or false certificate, or a proxy that
// has itself found no way.
var ErrNoServer = errors.New("the answer is not the server's")

// NoServer returns an error that reads as err does, and also matches ErrNoServer.
func NoServer(err error) error { return noServer{err} }

// FromProxy is for the error of an HTTP proxy's answer. Only the three statuses of a gateway
// say that the proxy has been to the server's place, and found nobody.
func FromProxy(status int, err error) error {
	if 502 <= status && status <= 504 {
		return err
	}
	return NoServer(err)
}

type noServer struct{ error }

func (e noServer) Unwrap() []error { return []error{e.error, ErrNoServer} }

// A Refusal is a server's proof that it does not accept the client's key.
type Refusal struct {
	Err  error
	Key  [32]byte // the server's
	Addr string   // the server's; may be empty
}

func (r *Refusal) Error() string { return r.Err.Error() }
func (r *Refusal) Unwrap() error { return r.Err }
