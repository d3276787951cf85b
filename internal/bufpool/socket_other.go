//go:build !unix

package bufpool

import "io"

func fromSocket(io.Reader) borrower { return nil }
